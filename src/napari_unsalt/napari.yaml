name: napari-unsalt
display_name: Unsalt
visibility: public
categories: ["Image Processing"]
contributions:
  commands:
    - id: napari-unsalt.denoise
      title: Remove impulse noise
      python_name: napari_unsalt.viewer.widgets:DenoiseWidget
    - id: napari-unsalt.batch
      title: Clean a folder
      python_name: napari_unsalt.viewer.widgets:BatchWidget
    - id: napari-unsalt.evaluate
      title: Compare methods
      python_name: napari_unsalt.viewer.widgets:EvaluationWidget
    - id: napari-unsalt.check
      title: Check on your data
      python_name: napari_unsalt.viewer.widgets:CheckWidget
    - id: napari-unsalt.camera
      title: Camera
      python_name: napari_unsalt.viewer.widgets:CameraWidget
    - id: napari-unsalt.sample_cell
      title: Open a cell with salt and pepper
      python_name: napari_unsalt.viewer.samples:cell
    - id: napari-unsalt.sample_tissue
      title: Open a stained tissue with salt and pepper
      python_name: napari_unsalt.viewer.samples:tissue
    - id: napari-unsalt.sample_time_lapse
      title: Open a time-lapse with hot pixels
      python_name: napari_unsalt.viewer.samples:time_lapse
    - id: napari-unsalt.sample_channels
      title: Open a z-stack in four channels, with camera defects
      python_name: napari_unsalt.viewer.samples:channels
    - id: napari-unsalt.sample_worn_camera
      title: Open three channels from a worn camera
      python_name: napari_unsalt.viewer.samples:worn_camera
    - id: napari-unsalt.write_ome_tiff
      title: Save cleaned layers as OME-TIFF
      python_name: napari_unsalt.viewer._save:write_layers
    - id: napari-unsalt.write_imagej
      title: Save cleaned layers as ImageJ TIFF
      python_name: napari_unsalt.viewer._save:write_layers
    - id: napari-unsalt.write_ome_zarr
      title: Save cleaned layers as OME-Zarr
      python_name: napari_unsalt.viewer._save:write_layers
    - id: napari-unsalt.read
      title: Open an instrument's file as calibrated channels
      python_name: napari_unsalt.viewer._open:get_reader
  readers:
    # Only what napari does not claim itself, or it would ask which reader to use.
    - command: napari-unsalt.read
      accepts_directories: false
      filename_patterns:
        ["*.nd2", "*.czi", "*.lif", "*.mcd", "*.ims", "*.dm3", "*.dm4", "*.nxs", "*.nx", "*.nx5",
         "*.mrc", "*.mrcs", "*.mrc2", "*.st", "*.ali", "*.preali", "*.map", "*.rec", "*.ccp4"]
  writers:
    - command: napari-unsalt.write_ome_tiff
      display_name: OME-TIFF
      layer_types: ["image+"]
      filename_extensions: [".ome.tif", ".ome.tiff"]
    - command: napari-unsalt.write_imagej
      display_name: ImageJ TIFF
      layer_types: ["image+"]
      filename_extensions: [".tif", ".tiff"]
    - command: napari-unsalt.write_ome_zarr
      display_name: OME-Zarr
      layer_types: ["image+"]
      filename_extensions: [".ome.zarr", ".zarr"]
  widgets:
    - command: napari-unsalt.denoise
      display_name: Remove impulse noise
    - command: napari-unsalt.batch
      display_name: Clean a folder
    - command: napari-unsalt.camera
      display_name: Camera
    - command: napari-unsalt.check
      display_name: Check on your data
    - command: napari-unsalt.evaluate
      display_name: Compare methods
  menus:
    napari/layers/filter:
      - command: napari-unsalt.denoise
  sample_data:
    - command: napari-unsalt.sample_worn_camera
      key: worn_camera
      display_name: Three channels from a worn camera
    - command: napari-unsalt.sample_channels
      key: channels
      display_name: Four channels with camera defects
    - command: napari-unsalt.sample_cell
      key: cell
      display_name: Cell with salt and pepper
    - command: napari-unsalt.sample_tissue
      key: tissue
      display_name: Stained tissue with salt and pepper
    - command: napari-unsalt.sample_time_lapse
      key: time_lapse
      display_name: Time-lapse with hot pixels
