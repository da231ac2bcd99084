"""From a graph to machine code, by stage: schedule, emit, compile. Particles fill the lanes."""
