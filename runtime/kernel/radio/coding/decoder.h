// Decodes a frame's LDPC blocks layer by layer, with soft output.
#pragma once

#include "radio/coding/code.h"
#include "radio/coding/crc.h"

namespace otfs::radio {

class Decoder {
 public:
  Decoder(const Code& code, const Vectors& vectors);

  // Forgets the blocks that have been decoded.
  void reset();
  // Takes the LLRs of the frame's bits, with kSlack more, and returns whether the message's CRC
  // holds. A block that has been decoded since `reset` is kept as it is.
  bool decode(const float* llr, int most_iterations);

  // These are for the last `decode`.
  // The information in the LLRs, over the code's rate. Well below 1, no decoder can succeed.
  float margin() const { return margin_; }
  // The posterior LLRs of the frame's bits, and those of the message.
  void write_posterior(float* llr) const;
  void write_message(std::vector<float>& llr) const;

 private:
  void decode_block(int block, int most_iterations);
  void load(const Soft* word);
  void unload(Soft* word) const;
  int failed_core_checks();
  CheckRow checks_of(int row);

  const Code& code_;
  const Vectors& vectors_;
  Crc message_crc_, block_crc_;
  int pitch_, column_pitch_;
  std::vector<int> row_starts_, turns_, offsets_;  // `turns_` says how each column lies
  std::vector<Soft> given_, words_, columns_, messages_, scratch_, softs_;
  std::vector<float> scales_;  // from each of the frame's LLRs to a Soft, with the scrambler's sign
  std::vector<Soft*> edge_columns_;
  std::vector<std::uint8_t> is_decoded_;
  bool has_repeats_ = false;  // some bits are sent twice
  float margin_ = 0;
};

}  // namespace otfs::radio
