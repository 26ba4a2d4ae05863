/* A beam table from fdbf. `fdbf verify` reads the settings below and the table of codes.
   settings: {"kind": "fdbf receive codebook", "format_version": 3, "fingerprint": "7e954ab6b05bb9f9", "chip": "generic", "bits": 3, "design_bits": 3, "phase_sign": 1, "phase_count": 8, "gain_count": 1, "states_fingerprint": "fab25e7b9b9f81b3", "rx_ports": [1, 2, 3, 4], "p_combined_max_dbm": 0.0, "readings_bench": "simulated", "readings_time_s": 1797752594, "is_simulated": 1, "is_receive": 1} */
#ifndef BEAMS_RX_H
#define BEAMS_RX_H

#include <stdint.h>

#define BEAMS_RX_BEAM_COUNT 1
#define BEAMS_RX_RX_COUNT 4
#define BEAMS_RX_BITS 3

static const uint32_t beams_rx_rx_ports[BEAMS_RX_RX_COUNT] = {
    1,
    2,
    3,
    4,
};

static const uint8_t beams_rx_codes[BEAMS_RX_BEAM_COUNT][BEAMS_RX_RX_COUNT] = {
    {4, 6, 5, 5},
};

static const uint8_t beams_rx_gain_codes[BEAMS_RX_BEAM_COUNT][BEAMS_RX_RX_COUNT] = {
    {0, 0, 0, 0},
};

static const float beams_rx_theta_deg[BEAMS_RX_BEAM_COUNT] = {
    0.000000f,
};

static const float beams_rx_phi_deg[BEAMS_RX_BEAM_COUNT] = {
    0.000000f,
};

static const float beams_rx_azimuth_deg[BEAMS_RX_BEAM_COUNT] = {
    0.000000f,
};

static const float beams_rx_elevation_deg[BEAMS_RX_BEAM_COUNT] = {
    0.000000f,
};

static const float beams_rx_gain_db[BEAMS_RX_BEAM_COUNT] = {
    6.011915f,
};

#endif
