"""Finding the runs of a campaign that went wrong, before anything is learnt from them. `screening` is the way in."""
