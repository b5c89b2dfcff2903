"""DICOM images, and DICOM-CT-PD projections."""
