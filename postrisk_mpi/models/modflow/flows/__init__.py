"""Flows as outputs: exchange with boundaries, flow between zones, and streamflow and stage at a reach."""
