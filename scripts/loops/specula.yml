# A SPECULA parameter file with frimgpu as its controller. It needs subapdata/subapertures.fits,
# as SPECULA's ShSubapCalibrator writes it.
main:
  class: SimulParams
  root_dir: .
  pixel_pupil: 160
  pixel_pitch: 0.025
  total_time: 0.03
  time_step: 0.001
  add_modules: [frimgpu.adapters.specula]

control:
  class: FrimController
  sh_ref: sh
  slopec_ref: slopec
  dm_ref: dm
  r0: 0.15
  options: {gain: 0.7, outer_scale: 25}
  inputs: {in_slopes: slopec.out_slopes}

seeing: {class: WaveGenerator, constant: 0.67}
wind_speed: {class: WaveGenerator, constant: [10]}
wind_direction: {class: WaveGenerator, constant: [0]}
star: {class: Source, polar_coordinates: [0, 0], magnitude: 5, wavelengthInNm: 600}
pupil: {class: Pupilstop, simul_params_ref: main}
actuators: {class: IFunc, type_str: zonal, npixels: 160, n_act: 21, circ_geom: false, do_slaving: true}

atmo:
  class: AtmoEvolution
  simul_params_ref: main
  L0: 25
  heights: [0]
  Cn2: [1]
  pixel_phasescreens: 1024
  inputs: {seeing: seeing.output, wind_speed: wind_speed.output, wind_direction: wind_direction.output}

prop:
  class: AtmoPropagation
  simul_params_ref: main
  source_dict_ref: [star]
  inputs: {atmo_layer_list: [atmo.layer_list], common_layer_list: [pupil, "dm.out_layer:-1"]}

sh:
  class: SH
  wavelengthInNm: 600
  subap_wanted_fov: 3.1
  sensor_pxscale: 0.3875
  subap_on_diameter: 20
  subap_npx: 8
  inputs: {in_ef: prop.out_star_ef}

camera:
  class: CCD
  simul_params_ref: main
  size: [160, 160]
  dt: 0.001
  bandw: 100
  photon_noise: true
  ADU_gain: 1
  ADU_bias: 0
  inputs: {in_i: sh.out_i}

slopec:
  class: ShSlopec
  subapdata_object: subapertures
  inputs: {in_pixels: camera.out_pixels}

dm:
  class: DM
  simul_params_ref: main
  height: 0
  ifunc_ref: actuators
  inputs: {in_command: control.out_comm}
