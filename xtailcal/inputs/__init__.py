"""From files and Datasets as they come to forecasts that stand beside their observations."""
