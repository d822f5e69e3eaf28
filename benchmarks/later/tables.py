"""The results as Markdown, by the name of the block in the docs that holds each."""

from statistics import geometric_mean, mean, median
from typing import Any

from benchmarks import report
from benchmarks.later.protocols import BLOCKS, LEVELS, STAGES
from benchmarks.later.sets import FILES, GROUPS

Results = dict[str, dict[str, Any]]
_95 = LEVELS.index(0.95)


def held_back(results: Results) -> str:
    rows = []
    for group in [*GROUPS, "shipped"]:
        found = {
            name: each for name, each in results.items() if FILES.get(name, "shipped") == group
        }
        if found:
            ratios = {name: each["ours"] / each["lightgbm"] for name, each in found.items()}
            worst = max(ratios, key=ratios.__getitem__)
            tuned = [each["tuned"] / each["lightgbm"] for each in found.values() if "tuned" in each]
            rows.append(
                [
                    f"{group} ({len(found)})",
                    f"{geometric_mean(ratios.values()):.2f}",
                    f"{median(ratios.values()):.2f}",
                    f"{ratios[worst]:.2f} ({worst})",
                    sum(ratio > 1 for ratio in ratios.values()),
                    f"{geometric_mean(tuned):.2f}" if tuned else "",
                    _spread(
                        [each["coverage"][_95] for each in found.values() if "coverage" in each]
                    ),
                ]
            )
    header = [
        "Sets",
        "Error ÷ LightGBM's",
        "Median",
        "Worst",
        "LightGBM wins on",
        "Tuned LightGBM ÷ default",
        "Coverage of 95%",
    ]
    return report.table(header, rows)


def by_set(results: Results) -> str:
    def row(name: str, each: dict[str, Any]) -> list[str]:
        ratios = [
            f"{each[key] / each['lightgbm']:.3f}" if key in each else ""
            for key in ("ours", "tuned")
        ]
        coverage = [f"{share:.1%}" for share in each.get("coverage", ())] or [""] * len(LEVELS)
        score = f"{each['interval']:.2f}" if "interval" in each else ""
        return [
            name,
            FILES.get(name, "shipped"),
            f"{each['lightgbm']:.4g}",
            *ratios,
            *coverage,
            score,
        ]

    header = [
        "Set",
        "Group",
        "LightGBM's error",
        "Ours ÷ it",
        "Tuned ÷ it",
        *(f"{level:.0%} covers" for level in LEVELS),
    ]
    return report.table(
        [*header, "Interval score ÷ LightGBM's"], (row(*item) for item in results.items())
    )


def late_blocks(results: Results) -> str:
    sizes = [str(size) for size in BLOCKS]
    rows = [
        [
            name,
            *(
                cell
                for size in sizes
                for cell in (f"{each[size]['ratio']:.2f}", f"{each[size]['coverage']:.1%}")
            ),
        ]
        for name, each in results.items()
    ]
    total = ["**All**"]
    for size in sizes:
        found = [each[size] for each in results.values()]
        total += [
            f"**{geometric_mean(each['ratio'] for each in found):.2f}**",
            f"{mean(each['coverage'] for each in found):.1%}",
        ]
    header = [
        title
        for size in BLOCKS
        for title in (f"Blocks of {size:,}: error ÷ LightGBM's", "Coverage")
    ]
    return report.table(["Series", *header], [*rows, total])


def ablation(results: Results) -> str:
    rows = []
    for stage in STAGES:
        ratios = [each[stage]["ratio"] for each in results.values()]
        seconds = geometric_mean(each[stage]["seconds"] for each in results.values())
        rows.append(
            [
                stage,
                *(f"{ratio:.2f}" for ratio in ratios),
                f"**{geometric_mean(ratios):.2f}**",
                f"{1e6 * seconds:.0f}",
            ]
        )
    return report.table(["Held-back error ÷ LightGBM's", *results, "All", "CPU µs a row"], rows)


def curves(results: Results) -> str:
    """Draw the learning curves, and return the Markdown that shows them."""
    from matplotlib.figure import Figure

    found = {name: each["curve"] for name, each in results.items() if each["curve"]}
    figure = Figure((3.4 * len(found), 2.8), layout="constrained")
    for axes, (name, curve) in zip(figure.subplots(1, len(found)), found.items(), strict=True):
        counts, ours, theirs = zip(*curve, strict=True)
        axes.plot(counts, ours, "o-", label="tnkf-stream")
        axes.plot(counts, theirs, "s--", color="grey", label="LightGBM")
        axes.set(title=name, xscale="log", xlabel="rows learned", ylim=(0, None))
        axes.set_ylabel("share of wrong labels" if name == "covertype" else "RMSE")
    figure.axes[0].legend()
    figure.savefig(report.DOCS / "images" / "curves.png", dpi=110)
    count, ours, theirs = found["covertype"][-1]
    return (
        "![Held-back error against the rows learned](images/curves.png)\n\n"
        f"After {count:,} rows of covertype, {ours:.1%} of the labels are wrong, "
        f"against LightGBM's {theirs:.1%}."
    )


def _spread(shares: list[float]) -> str:
    return f"{min(shares):.1%} to {max(shares):.1%}, mean {mean(shares):.1%}" if shares else ""
