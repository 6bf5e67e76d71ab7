"""`run`, in the order of a call: `api`, `job`, `plan`, `programs` around one `trial`, and then
`runner`, `chunks` and `recheck`; or `inline` under a JAX transformation.
"""
