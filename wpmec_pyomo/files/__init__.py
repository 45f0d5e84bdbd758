"""_FileValues and writing scenario, study, channel and result files. Internal."""
