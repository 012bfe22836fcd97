"""What every layer stands on: MPI, the clock, the form compiler and the machine."""
