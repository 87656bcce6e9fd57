"""The format of saved fits and checkpoints, and the migrations from its earlier versions."""
