# For small boards: every third frame of a 30 Hz camera, at half size, with fewer features.
/**:
  ros__parameters:
    tracker.features: 64
    tracker.max_pixels: 150000
    tracker.min_rate: 4.5
    tracker.max_rate: 13.0
    egomotion.keyframes: 8
    egomotion.landmarks: 8
    map.dense: false
