"""The files that scanners and beamlines write, which bring their own geometry."""
