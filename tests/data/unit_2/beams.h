/* A beam table from fdbf. `fdbf verify` reads the settings below and the table of codes.
   settings: {"kind": "fdbf codebook", "format_version": 3, "fingerprint": "45ee7bca8cdaadc4", "chip": "generic", "bits": 3, "design_bits": 3, "phase_sign": 1, "phase_count": 8, "gain_count": 1, "states_fingerprint": "0d5cab4bde476183", "tx_ports": [1, 2, 3, 4], "rx_ports": [1, 2, 3, 4], "p_max_dbm": [10.0, 10.0, 10.0, 10.0], "p_combined_max_dbm": 0.0, "readings_fingerprint": "d6f35cc30594d25c", "readings_bench": "simulated", "readings_time_s": 1797752594, "is_simulated": 1, "holds_for_s": -1, "no_safe_design": []} */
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
    {5, 5, 4, 5},
    {7, 5, 5, 5},
};

static const uint8_t beams_gain_codes[BEAMS_BEAM_COUNT][BEAMS_TX_COUNT] = {
    {0, 0, 0, 0},
    {0, 0, 0, 0},
};

static const float beams_theta_deg[BEAMS_BEAM_COUNT] = {
    0.000000f,
    20.000000f,
};

static const float beams_phi_deg[BEAMS_BEAM_COUNT] = {
    0.000000f,
    0.000000f,
};

static const float beams_azimuth_deg[BEAMS_BEAM_COUNT] = {
    0.000000f,
    20.000000f,
};

static const float beams_elevation_deg[BEAMS_BEAM_COUNT] = {
    0.000000f,
    0.000000f,
};

static const float beams_gain_db[BEAMS_BEAM_COUNT] = {
    6.558183f,
    6.509846f,
};

static const float beams_peak_si_dbm[BEAMS_BEAM_COUNT] = {
    2.691265f,
    5.706599f,
};

static const float beams_margin_db[BEAMS_BEAM_COUNT] = {
    7.308735f,
    4.293401f,
};

static const float beams_eirp_dbm[BEAMS_BEAM_COUNT] = {
    36.558183f,
    36.509846f,
};

static const float beams_reading_dbm[BEAMS_BEAM_COUNT] = {
    -3.505000f,
    -4.340000f,
};

static const float beams_reading_margin_db[BEAMS_BEAM_COUNT] = {
    3.499819f,
    4.334385f,
};

static const double beams_p_tx_dbm[BEAMS_BEAM_COUNT] = {
    30.0,
    30.0,
};

#endif
