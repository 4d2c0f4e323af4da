simName:
pupilSize: 160
nGS: 1
nDM: 1
nSci: 0
nIters: 1000
loopTime: 0.001
threads: 1
verbosity: 0

Atmosphere:
  scrnNo: 1
  scrnHeights: [0]
  scrnStrengths: [1]
  windDirs: [0]
  windSpeeds: [10]
  wholeScrnSize: 1024
  r0: 0.15
  L0: [25]
  randomSeed: 1

Telescope:
  telDiam: 4.0
  obsDiam: 0.0
  mask: circle

WFS:
  0:
    type: ShackHartmann
    GSPosition: [0, 0]
    wavelength: 600.0e-9
    nxSubaps: 20
    pxlsPerSubap: 12
    subapFOV: 3.71
    fftOversamp: 2
    fftwFlag: FFTW_MEASURE
    photonNoise: True

DM:
  0:
    type: FastPiezo
    nxActuators: 21
    iMatValue: 100
    gain: 0.7

Reconstructor:
  type: FrimReconstructor
  loadModule: frimgpu.adapters.soapy
