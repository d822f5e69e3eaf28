"""How far ahead a row lies, and what that does to its answer.

`clock` turns time into rows, and `bands` sorts distances into powers of four. Each band has its
own `blend` of the running and the lasting model with the `recent` errors, and its own `spread`.
"""
