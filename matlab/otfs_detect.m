function varargout = otfs_detect(varargin)
%OTFS_DETECT Detect QAM symbols, given the channel.
%   [x, bits, llr, x_mean] = otfs_detect(y, H, noise_var, Name, Value, ...)
%   [x, bits, llr, x_mean] = otfs_detect(y, gains, delays, dopplers, noise_var, 'Layout', ...)
%   [x, bits, llr, x_mean] = otfs_detect(y, taps, noise_var, 'Layout', ...)
%
%   The first form is for any y = H*x + w. It replaces (H'*H + s*I) \ (H'*y).
%
%   y          For H, a column for each frame. Otherwise the received delay-Doppler grid, after
%              unitary transforms, and frames may follow on the last axis.
%   H          A full or sparse matrix of any shape. A third axis gives each frame its own.
%   gains      A complex gain for each path: a vector, or one column per frame. There may be up
%              to 64 paths, behind one cyclic prefix per frame.
%   delays     In whole samples, from 0.
%   dopplers   In Doppler bins. They may be negative or fractional.
%   taps       M*N by L: the gain of delays 0 to L-1 at each received sample.
%   noise_var  The noise variance per complex sample of y, linear.
%
%   x          The detected constellation points, laid out like y, with a row for each column of H.
%              It is zero where the mask is false, or the channel is zero.
%   bits       Bits per symbol by the size of x. bits(:) is in the order of x(:), with each symbol's
%              highest bit first.
%   llr        log(P(0)/P(1)) for each bit, which is the sign of qamdemod.
%   x_mean     The posterior mean of each symbol.
%   misfit     A fifth output: each frame's residual power over noise_var. It is about 1 or less.
%              Frames that do not fit give one warning, 'otfs:fit', with the likely cause.
%
%   'Layout'            For paths and taps: 'MN' if rows are delay bins, or 'NM' if Doppler bins.
%   'Modulation'        2, 4, 16 (default), 64 or 256.
%   'UnitAveragePower'  As for qammod. By default it is worked out for H, and is false otherwise.
%   'SymbolEnergy'      The constellation's mean energy, if it is neither of those.
%   'Streams'           For H: equal runs of its columns, one for each transmit antenna or user.
%   'Labels'            'matlab' (default) for qammod's Gray labels, or '3gpp'.
%   'DopplerPhase'      'sent' (default) or 'received': the sample that a path's phase counts.
%   'Wrap'              For taps: 'frame' (default) or 'slot'.
%   'Mask'              False where no data was sent. With H, a pilot there may be left in y.
%   'Prior'             A decoder's LLRs, like llr.
%   'Antennas'          Receive antennas. Their axis comes before that of the frames.
%   'Effort'            'adaptive' or 'fixed'.
%   'Threads'           How many threads share the frames.
%   'Model'             A shipped model's name, or the path of an exported .onnx file.
%
%   docs/matlab.md has examples. See also OTFS_BUILD.

% The MEX file of the same name takes this file's place.
error('otfs:build', 'otfs_detect is not built yet: run otfs_build.');
end
