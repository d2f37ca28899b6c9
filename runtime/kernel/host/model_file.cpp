#include "host/model_file.h"

#include <cmath>
#include <cstdint>
#include <cstring>

#include "host/error.h"
#include "host/files.h"
#include "host/sha256.h"

namespace otfs {
namespace {

constexpr int kFormatVersion = 3;
constexpr std::int64_t kMaxModelBytes = 256 << 20;
constexpr std::uint64_t kGraphField = 7, kMetadataField = 14;  // from onnx.proto

std::uint64_t take_varint(std::string_view& rest) {
  std::uint64_t value = 0;
  for (int shift = 0; shift < 64 && !rest.empty(); shift += 7) {
    const auto byte = static_cast<unsigned char>(rest.front());
    rest.remove_prefix(1);
    value |= std::uint64_t{byte & 127u} << shift;
    if (byte < 128) return value;
  }
  refuse("it ends early");
}

// Calls visit(number, bytes) for each field of a protobuf message. A varint has no bytes.
template <class Visit>
void each_field(std::string_view rest, Visit visit) {
  enum { kVarint = 0, kFixed64 = 1, kLengthPrefixed = 2, kFixed32 = 5 };
  while (!rest.empty()) {
    const std::uint64_t tag = take_varint(rest), type = tag & 7;
    std::uint64_t length = 0;
    if (type == kVarint) {
      take_varint(rest);
    } else if (type == kLengthPrefixed) {
      length = take_varint(rest);
    } else if (type == kFixed64 || type == kFixed32) {
      length = type == kFixed64 ? 8 : 4;
    } else {
      refuse("it is not ONNX");
    }
    if (length > rest.size()) refuse("it ends early");
    visit(tag >> 3, rest.substr(0, length));
    rest.remove_prefix(length);
  }
}

// Little-endian float32 values, from base64.
std::vector<double> decode_floats(std::string_view text) {
  constexpr std::string_view kDigits =
      "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
  std::vector<double> values;
  std::uint32_t pending = 0, word = 0;
  int pending_bits = 0, bytes = 0;
  for (const char letter : text.substr(0, text.find_last_not_of('=') + 1)) {
    const std::size_t digit = kDigits.find(letter);
    if (digit == kDigits.npos) refuse("its weights are not in base64");
    pending = pending << 6 | static_cast<std::uint32_t>(digit), pending_bits += 6;
    if (pending_bits < 8) continue;
    pending_bits -= 8, word = word >> 8 | pending >> pending_bits << 24;
    if (++bytes % 4) continue;
    float value;
    std::memcpy(&value, &word, sizeof value);
    if (!std::isfinite(value)) refuse("its weights hold NaN or infinity");
    values.push_back(value);
  }
  if (bytes % 4) refuse("its weights end within a number");
  return values;
}

Weights read_weights(const Json& stored) {
  Weights weights;
  for (const Json& entry : stored.members()) {
    Weight& weight = weights[entry.name] = {{}, decode_floats(entry["data"].string())};
    for (const Json& length : entry["shape"].list()) weight.shape.push_back(length.integer());
  }
  return weights;
}

}  // namespace

ModelParts split_model(std::string_view bytes) {
  ModelParts parts;
  int graphs = 0;
  each_field(bytes, [&](std::uint64_t field, std::string_view content) {
    if (field == kGraphField) parts.graph = content, ++graphs;
    if (field != kMetadataField) return;
    std::string_view key, value;
    each_field(content, [&](std::uint64_t number, std::string_view text) {
      if (number == 1) key = text;
      if (number == 2) value = text;
    });
    if (key == "otfs-deploy") parts.header = value;
    if (key == "otfs-deploy.weights") parts.weights = value;
    if (key == "otfs-deploy.sha256") parts.checksum = value;
  });
  if (graphs != 1) refuse("it does not hold one ONNX graph");
  if (parts.header.empty()) refuse("it has no otfs-deploy metadata");
  return parts;
}

Description parse_model(std::string_view bytes, const std::string& name) {
  int version = 0;
  try {
    const ModelParts parts = split_model(bytes);
    const Json header = Json::parse(parts.header);
    version = header["version"].integer();
    if (version < 1) refuse("it has no valid format version");
    if (version <= kFormatVersion) {
      if (sha256(std::string(parts.graph).append(parts.header).append(parts.weights)) !=
          parts.checksum)
        refuse("its checksum is wrong, so it was damaged or edited after export");
      return {read_spec(header["spec"]), read_weights(Json::parse(parts.weights))};
    }
  } catch (const std::invalid_argument& cause) {
    refuse("model: " + name +
           " is truncated or is not an exported otfs-deploy model: " + cause.what());
  }
  refuse("model: " + name + " has format version " + shown(version) +
         ", and this release reads up to " + shown(kFormatVersion) + "; upgrade otfs-deploy");
}

Description read_model(const std::string& path) {
  return parse_model(read_file("model", path, kMaxModelBytes), path);
}

}  // namespace otfs
