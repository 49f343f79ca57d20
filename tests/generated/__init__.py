"""Seeded models, and relations between results that need no known answer.

description  what a generated model consists of, and its translation to `es.Model`
families     the compartments and flows of models from the literature
forcing      seasons, pulses, impulses and covariates
noise        white noise, jumps and regimes
draw         a seed to a model
transforms   the same model in other units, order or spelling
measures     what episim is asked, in the original units and with tolerances
reference    paths and exponents by SciPy alone
relations    which two answers must agree, and which relations a seed takes
outcomes     how a comparison ends
"""
