"""What `xcg doctor` checks and times on a device. `plan.py` lists the items of `--full`."""
