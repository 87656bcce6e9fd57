"""`Fit`: prediction, summaries, checks and the saved file. Nothing here asks which engine ran."""
