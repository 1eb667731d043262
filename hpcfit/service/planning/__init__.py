"""What a submission would run, checked on the login node before anything is queued."""
