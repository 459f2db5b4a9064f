"""The output of Slurm's commands as reports."""
