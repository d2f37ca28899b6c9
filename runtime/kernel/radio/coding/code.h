// An LDPC code as the decoder needs it. otfs_runtime/_radio/air/ldpc.py explains the fields.
#pragma once

#include <cstdint>
#include <vector>

namespace otfs::radio {

struct Code {
  int message_bits, blocks, block_bits, lifting, message_columns, width;
  std::uint32_t message_crc, block_crc;
  std::vector<int> rows, columns, shifts, places;
  std::vector<std::uint8_t> flips;

  // Throws std::invalid_argument. Nothing past this checks a size.
  void check(std::size_t coded_bits) const;
};

}  // namespace otfs::radio
