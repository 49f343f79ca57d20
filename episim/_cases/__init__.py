"""Case tables as people save them, read into Datasets. It knows nothing of models."""
