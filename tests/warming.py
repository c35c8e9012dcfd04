def compile_kernels():
    pass
