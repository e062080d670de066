"""The paper's observer on VSLAM_n(3), and nothing else. See docs/paper.md."""
