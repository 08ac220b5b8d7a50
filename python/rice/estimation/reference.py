class Reference:
    pass
