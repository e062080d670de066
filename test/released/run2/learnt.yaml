# What one flight taught of the rig. Give it with --params, or params:= in a launch.
/**:
  ros__parameters:
    camera.lens_correction: [-9.0e-05, 0.00049, 0.00073, -0.00037, 0.0005, -0.00063, 0.00174, -8.0e-05,
      0.00095, 8.0e-05, 0.00062, 0.0, 0.0]
    camera.mount: [0.15, 0.0, -0.05, -0.971, 70.086, -1.061]
    camera.readout: 0.0
    camera.time_offset: 0.0
