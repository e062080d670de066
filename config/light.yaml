# For small boards: every second frame of a 30 Hz camera, at half size, with fewer features.
/**:
  ros__parameters:
    tracker.features: 56
    tracker.max_pixels: 150000
    tracker.max_rate: 15.0
    egomotion.keyframes: 8
    egomotion.landmarks: 8
    map.dense: false
