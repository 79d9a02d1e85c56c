def compiles(jaxpr):
    return True
