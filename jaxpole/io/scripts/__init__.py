"""MATLAB and Octave scripts. They are parsed and worked out with NumPy, and never run.

`tokens` cuts the text into statements, `flow` tells which are sure to run, and `effects`
what each may assign. `syntax` parses one, and `expressions` finds its value with
`arrays`, `functions` and `models`. `assignments` follows them all, with a `history` of
their names, and `workspace` hands on the plant.
"""
