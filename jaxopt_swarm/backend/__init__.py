"""Everything that knows about XLA and the machine.

compile     XLA's options, and the switch that turns every special case off
cache       compiled programs, kept on disk between processes
compat      JAX's private names, and each work-around with the version that ends it
machine     cores, memory, and the release of old programs
devices     meshes, and the choice between a CPU's and an accelerator's form
fusion      hints to the compiler: compute a value once, share a flag among trials
arithmetic  trigonometric functions and small products that vectorise
jaxpr/      reading and rewriting traced programs
lanes/      a `vmap` that gives each trial one lane of a vector register
loops/      loops over steps, rows and pairs
"""
