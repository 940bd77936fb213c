"""Process models, of a gain, a few lags and a dead time, for logs in which the input moves only a few times.

Such a log leaves the coefficients of a free difference equation open, and a noise model can explain a lone step away.
So the form is held to what plants are like, and the whole simulated response is fitted, from the first sample on.
"""
