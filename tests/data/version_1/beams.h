/* A beam table from fdbf. `fdbf verify` reads the settings below and the table of codes.
   settings: {"kind": "fdbf codebook", "format_version": 1, "fingerprint": "aafc73438b8671c9", "chip": "generic", "bits": 3, "design_bits": 3, "phase_sign": 1, "p_tx_dbm": 30.0, "tx_ports": [1, 2, 3, 4], "rx_ports": [1, 2, 3], "p_max_dbm": [4.0, 4.0, 4.0], "no_safe_design": []} */
#ifndef BEAMS_H
#define BEAMS_H

#include <stdint.h>

#define BEAMS_BEAM_COUNT 2
#define BEAMS_TX_COUNT 4
#define BEAMS_BITS 3

static const uint32_t beams_tx_ports[BEAMS_TX_COUNT] = {
    1,
    2,
    3,
    4,
};

static const uint8_t beams_codes[BEAMS_BEAM_COUNT][BEAMS_TX_COUNT] = {
    {0, 0, 0, 0},
    {0, 0, 0, 0},
};

static const float beams_phases_deg[BEAMS_BEAM_COUNT][BEAMS_TX_COUNT] = {
    {0.0, 0.0, 0.0, 0.0},
    {0.0, 0.0, 0.0, 0.0},
};

static const float beams_theta_deg[BEAMS_BEAM_COUNT] = {
    0.000000f,
    10.000000f,
};

static const float beams_phi_deg[BEAMS_BEAM_COUNT] = {
    0.000000f,
    0.000000f,
};

static const float beams_azimuth_deg[BEAMS_BEAM_COUNT] = {
    0.000000f,
    10.000000f,
};

static const float beams_elevation_deg[BEAMS_BEAM_COUNT] = {
    0.000000f,
    0.000000f,
};

static const float beams_gain_db[BEAMS_BEAM_COUNT] = {
    6.020600f,
    5.693391f,
};

static const float beams_peak_si_dbm[BEAMS_BEAM_COUNT] = {
    2.045010f,
    2.045010f,
};

static const float beams_margin_db[BEAMS_BEAM_COUNT] = {
    1.954990f,
    1.954990f,
};

#endif
