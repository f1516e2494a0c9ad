def disagreeing(pairs):
    return []
