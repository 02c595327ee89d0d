"""The public Simulation, and what it takes to run one: its start, frames, reports and stops."""
