#include "radio/coding/decoder.h"

#include <algorithm>
#include <array>
#include <cmath>

#include "host/error.h"

namespace otfs::radio {
namespace {

constexpr int kCoreRows = 4, kMostRows = 46, kMostDegree = 19, kMostLifting = 384;
// Of an input, and of a bit that is known. With a message from every row, a Soft still holds it.
constexpr int kMostInput = 30 * kSoftOne;
constexpr int kMostChecksOfBit = (INT16_MAX - kMostInput) / kMostMessage;
// Below this margin the decoder only does a few iterations, for the sake of its soft output.
constexpr float kLeastMargin = 0.97f;
constexpr int kFewIterations = 4;
constexpr int kPatience =
    10;  // iterations in which no fewer checks have failed, before it gives up

int degree_of(std::uint32_t generator) { return 31 - __builtin_clz(generator); }

// The bits that an LLR of each size tells of its bit, in steps of a quarter.
float information(int soft) {
  static const auto table = [] {
    std::array<float, kMostInput / 8 + 1> bits{};
    for (std::size_t i = 0; i < bits.size(); ++i) {
      const double llr = (8.0 * i + 3.5) / kSoftOne, wrong = 1 / (1 + std::exp(llr));
      bits[i] =
          static_cast<float>(1 + wrong * std::log2(wrong) + (1 - wrong) * std::log2(1 - wrong));
    }
    return bits;
  }();
  return table[std::abs(soft) / 8];
}

// A CRC, fed bit by bit. An LLR of zero fails it, since a word of zeros would pass any CRC.
class Crc {
 public:
  explicit Crc(std::uint32_t generator) : generator_(generator), degree_(degree_of(generator)) {}

  void add(Soft llr) {
    remainder_ = remainder_ << 1 | (llr < 0);
    remainder_ ^= -(remainder_ >> degree_) & generator_;
    is_erased_ |= !llr;
  }
  bool holds() const { return !remainder_ && !is_erased_; }

 private:
  std::uint32_t generator_, remainder_ = 0;
  int degree_;
  bool is_erased_ = false;
};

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
      pitch_((code.lifting + kSoftLanes - 1) / kSoftLanes * kSoftLanes),
      column_pitch_(2 * pitch_ + kSoftLanes),
      turns_(code.width / code.lifting),
      offsets_(kMostDegree),
      given_(static_cast<std::size_t>(code.blocks) * code.width),
      words_(given_.size()),
      columns_(turns_.size() * column_pitch_),
      messages_(code.rows.size() * pitch_),
      scratch_((kMostDegree + 3) * pitch_),
      is_decoded_(code.blocks) {
  for (int row = 0; row <= static_cast<int>(turns_.size()) - code.message_columns; ++row) {
    const auto first = std::lower_bound(code.rows.begin(), code.rows.end(), row);
    row_starts_.push_back(static_cast<int>(first - code.rows.begin()));
  }
  for (const int column : code.columns) edge_columns_.push_back(&columns_[column * column_pitch_]);
}

void Decoder::reset() { std::fill(is_decoded_.begin(), is_decoded_.end(), 0); }

bool Decoder::decode(const float* llr, int most_iterations) {
  std::fill(given_.begin(), given_.end(), 0);
  float bits = 0;
  for (std::size_t i = 0; i < code_.places.size(); ++i) {
    Soft& sum = given_[code_.places[i]];  // a bit may be sent twice
    const float value = llr[i] * (code_.flips[i] ? -kSoftOne : kSoftOne) + sum;
    const float bounded = value > -kMostInput ? std::min<float>(value, kMostInput) : -kMostInput;
    sum = static_cast<Soft>(bounded + std::copysign(0.5f, bounded));
    bits += information(sum);
  }
  margin_ = bits / static_cast<float>(code_.blocks * code_.block_bits);
  if (margin_ < kLeastMargin) most_iterations = std::min(most_iterations, kFewIterations);
  for (int block = 0; block < code_.blocks; ++block) {
    if (!is_decoded_[block]) decode_block(block, most_iterations);
  }
  if (std::count(is_decoded_.begin(), is_decoded_.end(), 0)) return false;
  if (code_.blocks == 1) return true;
  Crc crc(code_.message_crc);
  each_message_bit([&](Soft bit) { crc.add(bit); });
  if (!crc.holds()) reset();
  return crc.holds();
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
      const int first = row_starts_[row], degree = row_starts_[row + 1] - first;
      for (int e = 0; e < degree; ++e) {
        int& turn = turns_[code_.columns[first + e]];
        const int shift = code_.shifts[first + e];
        offsets_[e] = shift - turn + (shift < turn) * z;
        turn = shift;
      }
      vectors_.update_checks({degree, z, pitch_, edge_columns_.data() + first, offsets_.data(),
                              messages_.data() + first * pitch_, scratch_.data()});
    }
    const int failed = failed_core_checks();
    if (!failed) {
      unload(word);
      if ((is_decoded_[block] = holds(word))) return;
    }
    stalled = failed < fewest ? 0 : stalled + 1;
    fewest = std::min(fewest, failed);
    if (stalled == kPatience) break;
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
  const int z = code_.lifting;
  Soft* __restrict const parity = scratch_.data();
  int failed = 0;
  for (int row = 0; row < kCoreRows; ++row) {
    std::fill_n(parity, z, 0);
    for (int e = row_starts_[row]; e < row_starts_[row + 1]; ++e) {
      const int turn = turns_[code_.columns[e]], shift = code_.shifts[e];
      const Soft* __restrict const bits = edge_columns_[e] + shift - turn + (shift < turn) * z;
      for (int i = 0; i < z; ++i) parity[i] ^= bits[i];
    }
    for (int i = 0; i < z; ++i) failed += parity[i] < 0;
  }
  return failed;
}

bool Decoder::holds(const Soft* word) const {
  Crc crc(code_.blocks > 1 ? code_.block_crc : code_.message_crc);
  for (int i = 0; i < code_.block_bits; ++i) crc.add(word[i]);
  return crc.holds();
}

// The message's own CRC comes last.
template <class Visit>
void Decoder::each_message_bit(Visit visit) const {
  const int count = code_.block_bits - degree_of(code_.block_crc);
  for (std::size_t start = 0; start < words_.size(); start += code_.width) {
    for (int i = 0; i < count; ++i) visit(words_[start + i]);
  }
}

void Decoder::write_posterior(float* llr) const {
  for (std::size_t i = 0; i < code_.places.size(); ++i)
    llr[i] = words_[code_.places[i]] * ((code_.flips[i] ? -1.0f : 1.0f) / kSoftOne);
}

void Decoder::write_message(std::vector<float>& llr) const {
  llr.resize(code_.message_bits + degree_of(code_.message_crc));
  each_message_bit([out = llr.data()](Soft bit) mutable { *out++ = bit * (1.0f / kSoftOne); });
  llr.resize(code_.message_bits);
}

}  // namespace otfs::radio
