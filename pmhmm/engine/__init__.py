"""A model's log density, gradient and M-step as machine code, for fits and samplers.

The packages below it state each model in NumPy. Only this one binds kernels to buffers.
"""
