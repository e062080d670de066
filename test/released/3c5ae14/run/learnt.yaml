# What one flight taught of the rig. Give it with --params, or params:= in a launch.
/**:
  ros__parameters:
    camera.lens_correction: [0.00197, 0.00151, 0.00164, -0.00087, 0.0001, -0.00096, 0.00042, -0.00063,
      -0.00017, -0.0002, 4.0e-05, 0.0, 0.0]
    camera.mount: [0.15, 0.0, -0.05, -0.127, 69.845, 0.004]
    camera.readout: -0.0001
    camera.time_offset: 0.0005
