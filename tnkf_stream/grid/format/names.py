"""The stored name of every field. What is not listed here is not stored.

`stored=field` keeps the stored name of a field that has been renamed. Any other change calls for a
new `VERSION` and an upgrade. Records are stored by the names in their class.
"""

from tnkf_stream.grid.filter.layout import Layout
from tnkf_stream.grid.filter.sparse import SparseEffects
from tnkf_stream.grid.filter.state import Train
from tnkf_stream.grid.history.cells import Cells
from tnkf_stream.grid.history.model import Finding, History
from tnkf_stream.grid.history.rings import Rings
from tnkf_stream.grid.history.timeline import Timeline
from tnkf_stream.grid.inputs.basis import Basis
from tnkf_stream.grid.inputs.clock import Clock
from tnkf_stream.grid.inputs.lookup import Lookup
from tnkf_stream.grid.inputs.schema import Column, Schema
from tnkf_stream.grid.kernels.regression import Regressions
from tnkf_stream.grid.kernels.ridge import Ridges
from tnkf_stream.grid.lasting.change import Rival
from tnkf_stream.grid.lasting.fit import Fitted
from tnkf_stream.grid.lasting.forest import Forest, Grid
from tnkf_stream.grid.lasting.index import Index
from tnkf_stream.grid.lasting.levels import Levels
from tnkf_stream.grid.lasting.model import LastingModel
from tnkf_stream.grid.lasting.predictor import Predictor
from tnkf_stream.grid.lasting.refit import RefitPlan
from tnkf_stream.grid.lasting.reservoir import Reservoir, Sample
from tnkf_stream.grid.lasting.smooth import RunningMean
from tnkf_stream.grid.model import GridModel
from tnkf_stream.grid.running.correction import Units
from tnkf_stream.grid.running.frozen import FrozenMean
from tnkf_stream.grid.running.model import RunningModel
from tnkf_stream.grid.running.regime import Regime, Regimes
from tnkf_stream.grid.running.window import Neighbourhood, Window
from tnkf_stream.grid.stack.bands import Bands
from tnkf_stream.grid.stack.calibration import Calibration
from tnkf_stream.grid.stack.model import Stack
from tnkf_stream.grid.stack.recent import Recent

VERSION = 3
NAMES: dict[type, str] = {
    GridModel: "schema clock running lasting stack history",
    Schema: "columns words zones sightings",
    Column: "name holds_words",
    Clock: "name pace likeliest marks",
    RunningModel: "layout trains bases limits effects tally window regimes n_rows n_classes "
    "n_planned n_evicted since age centre scale flat rebuilt_log_noise peak_fades",
    Regimes: "current former n_quick is_in_doubt",
    Regime: "low high spread least_change most_change n_stretches n_changing",
    Layout: "places priors chain blocks rank",
    Train: "vectors upper noise influence status tails past",
    Basis: "column kind knots table positions additive n_interacting edges usual",
    SparseEffects: "entries evidence priors word_columns occupancy",
    Window: "rows near spacing",
    Neighbourhood: "targets weights residuals positions metric",
    LastingModel: "reservoir fitted plan since former_since fitted_until last_refit next_refit",
    Reservoir: "parts n_offered threshold",
    Sample: "rows numbers",
    RefitPlan: "start due n_classes is_ordered challenge=rival running",
    RunningMean: "mean columns",
    FrozenMean: "bases layout weights first influence centre scale",
    Rival: "since error",
    Fitted: "model=predictor columns bases sources step_gains=tree_gains series since",
    Predictor: "units seasons limits levels lookup layout weights offset gain reach first "
    "steps=forest sample usual_distance",
    Units: "n_classes centre scale",
    Levels: "columns starts keys numbers",
    Lookup: "entries data",
    Forest: "grid nodes heights",
    Grid: "columns starts edges missing",
    Index: "near centres bases n_rows",
    Stack: "running_weights lasting_weights lasting_errors recent bands",
    Regressions: "weights priors curvature seen",
    Recent: "column keys means last_rows",
    Bands: "blends records calibration tails times status",
    Calibration: "counts summaries",
    History: "finding rings cells words next_survey n_disordered alarm span n_evicted "
    "runs_backwards",
    Finding: "time series timeline inputs_tell_order",
    Timeline: "step origin in_months periods calendar",
    Rings: "series names values errors counts table",
    Cells: "means deviations calibration seen priors contests scores n_kinds",
    Ridges: "weights moments",
}
