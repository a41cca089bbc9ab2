def from_format_1(arrays, job):
    return arrays
