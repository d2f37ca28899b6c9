#include "radio/coding/decoder.h"

#include <algorithm>

#include "host/error.h"

namespace otfs::radio {
namespace {

constexpr int kCoreRows = 4, kMostRows = 46, kMostDegree = 19, kMostLifting = 384;
// Of an input, and of a bit that is known. With a message from every row, a Soft still holds it.
constexpr int kMostInput = 30 * kSoftOne;
constexpr int kMostChecksOfBit = (INT16_MAX - kMostInput) / kMostMessage;
// Below this margin the decoder only does a few iterations, for the sake of its soft output.
constexpr float kLeastMargin = 0.97f;
constexpr int kFewIterations = 2;
constexpr int kPatience = 6;  // iterations in which no fewer checks have failed, before it gives up

}  // namespace

void Code::check(std::size_t coded_bits) const {
  const auto within = [](const std::vector<int>& values, long end) {
    return std::all_of(values.begin(), values.end(), [=](int v) { return v >= 0 && v < end; });
  };
  check_count("code: lifting", lifting, 2, kMostLifting);
  check_count("code: blocks", blocks, 1, 1 << 12);
  check_count("code: message_columns", message_columns, 1, 22);
  const int row_count = width / lifting - message_columns;
  bool agrees =
      width % lifting == 0 && row_count >= kCoreRows && row_count <= kMostRows &&
      message_crc >> 25 == 0 && message_crc > 1 && block_crc >> 25 == 0 && block_crc &&
      block_bits > degree_of(block_crc) && block_bits <= message_columns * lifting &&
      message_bits > 0 &&
      blocks * (block_bits - degree_of(block_crc)) - degree_of(message_crc) == message_bits &&
      places.size() == coded_bits && flips.size() == coded_bits && rows.size() == columns.size() &&
      rows.size() == shifts.size() && std::is_sorted(rows.begin(), rows.end()) &&
      within(rows, row_count) && within(columns, width / lifting) && within(shifts, lifting) &&
      within(places, static_cast<long>(blocks) * width);
  for (int k = 0; agrees && k < width / lifting; ++k) {
    agrees = std::count(rows.begin(), rows.end(), k) <= kMostDegree &&
             std::count(columns.begin(), columns.end(), k) <= kMostChecksOfBit;
  }
  if (!agrees) refuse("code: its tables do not agree with each other or with the frame");
}

Decoder::Decoder(const Code& code, const Vectors& vectors)
    : code_(code),
      vectors_(vectors),
      message_crc_(code.message_crc),
      block_crc_(code.blocks > 1 ? code.block_crc : code.message_crc),
      pitch_((code.lifting + kSoftLanes - 1) / kSoftLanes * kSoftLanes),
      column_pitch_(2 * pitch_ + kSoftLanes),
      turns_(code.width / code.lifting),
      offsets_(kMostDegree),
      given_(static_cast<std::size_t>(code.blocks) * code.width),
      words_(given_.size()),
      columns_(turns_.size() * column_pitch_),
      messages_(code.rows.size() * pitch_),
      scratch_((kMostDegree + 3) * pitch_),
      softs_(code.places.size() + kSlack),
      scales_(softs_.size()),
      is_decoded_(code.blocks) {
  std::vector<bool> is_sent(given_.size());
  for (std::size_t i = 0; i < code.places.size(); ++i) {
    scales_[i] = code.flips[i] ? -kSoftOne : kSoftOne;
    has_repeats_ |= is_sent[code.places[i]];
    is_sent[code.places[i]] = true;
  }
  for (int row = 0; row <= static_cast<int>(turns_.size()) - code.message_columns; ++row) {
    const auto first = std::lower_bound(code.rows.begin(), code.rows.end(), row);
    row_starts_.push_back(static_cast<int>(first - code.rows.begin()));
  }
  for (const int column : code.columns) edge_columns_.push_back(&columns_[column * column_pitch_]);
}

void Decoder::reset() { std::fill(is_decoded_.begin(), is_decoded_.end(), 0); }

bool Decoder::decode(const float* llr, int most_iterations) {
  if (has_repeats_) std::fill(given_.begin(), given_.end(), 0);
  const int count = static_cast<int>(code_.places.size());
  const float bits = vectors_.quantise(llr, scales_.data(), count, kMostInput, softs_.data());
  const int* const places = code_.places.data();
  for (int i = 0; i < count && !has_repeats_; ++i) given_[places[i]] = softs_[i];
  for (int i = 0; i < count && has_repeats_; ++i) {
    Soft& sum = given_[places[i]];
    sum = static_cast<Soft>(std::clamp(sum + softs_[i], -kMostInput, kMostInput));
  }
  margin_ = bits / static_cast<float>(code_.blocks * code_.block_bits);
  if (margin_ < kLeastMargin) most_iterations = std::min(most_iterations, kFewIterations);
  for (int block = 0; block < code_.blocks; ++block) {
    if (!is_decoded_[block]) decode_block(block, most_iterations);
  }
  if (std::count(is_decoded_.begin(), is_decoded_.end(), 0)) return false;
  if (code_.blocks == 1) return true;
  const bool holds = message_crc_.holds(
      words_.data(), code_.block_bits - degree_of(code_.block_crc), code_.blocks, code_.width);
  if (!holds) reset();
  return holds;
}

void Decoder::decode_block(int block, int most_iterations) {
  const int z = code_.lifting;
  Soft* const given = &given_[static_cast<std::size_t>(block) * code_.width];
  Soft* const word = &words_[static_cast<std::size_t>(block) * code_.width];
  std::fill(given + code_.block_bits, given + code_.message_columns * z, kMostInput);
  load(given);
  std::fill(messages_.begin(), messages_.end(), 0);
  for (int done = 0, fewest = INT32_MAX, stalled = 0; done < most_iterations; ++done) {
    for (std::size_t row = 0; row + 1 < row_starts_.size(); ++row) {
      vectors_.update_checks(checks_of(static_cast<int>(row)));
      for (int e = row_starts_[row]; e < row_starts_[row + 1]; ++e)
        turns_[code_.columns[e]] = code_.shifts[e];
    }
    const int failed = failed_core_checks();
    if (!failed) {
      unload(word);
      if ((is_decoded_[block] = block_crc_.holds(word, code_.block_bits))) return;
    }
    stalled = failed < fewest ? 0 : stalled + 1;
    fewest = std::min(fewest, failed);
    if (stalled >= kPatience) break;
  }
  unload(word);
}

void Decoder::load(const Soft* word) {
  const int z = code_.lifting;
  for (std::size_t column = 0; column < turns_.size(); ++column) {
    Soft* const to = &columns_[column * column_pitch_];
    std::copy_n(word + column * z, z, std::copy_n(word + column * z, z, to));
    turns_[column] = 0;
  }
}

void Decoder::unload(Soft* word) const {
  const int z = code_.lifting;
  for (std::size_t column = 0; column < turns_.size(); ++column)
    std::copy_n(&columns_[column * column_pitch_ + z - turns_[column]], z, word + column * z);
}

// The core rows hold every bit of the message. With the CRC, they leave a wrong one no chance.
int Decoder::failed_core_checks() {
  int failed = 0;
  for (int row = 0; row < kCoreRows; ++row) failed += vectors_.failed_checks(checks_of(row));
  return failed;
}

CheckRow Decoder::checks_of(int row) {
  const int z = code_.lifting, first = row_starts_[row], degree = row_starts_[row + 1] - first;
  for (int e = 0; e < degree; ++e) {
    const int turn = turns_[code_.columns[first + e]], shift = code_.shifts[first + e];
    offsets_[e] = shift - turn + (shift < turn) * z;
  }
  return {degree,          z,
          pitch_,          edge_columns_.data() + first,
          offsets_.data(), messages_.data() + first * pitch_,
          scratch_.data()};
}

void Decoder::write_posterior(float* llr) const {
  for (std::size_t i = 0; i < code_.places.size(); ++i) llr[i] = words_[code_.places[i]];
  for (std::size_t i = 0; i < code_.places.size(); ++i)
    llr[i] *= scales_[i] * (1.0f / (kSoftOne * kSoftOne));
}

void Decoder::write_message(std::vector<float>& llr) const {
  const int count = code_.block_bits - degree_of(code_.block_crc);
  llr.resize(static_cast<std::size_t>(code_.blocks) * count);  // the message's own CRC comes last
  float* out = llr.data();
  for (std::size_t start = 0; start < words_.size(); start += code_.width) {
    for (int i = 0; i < count; ++i) *out++ = words_[start + i] * (1.0f / kSoftOne);
  }
  llr.resize(code_.message_bits);
}

}  // namespace otfs::radio
