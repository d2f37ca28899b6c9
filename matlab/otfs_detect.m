function varargout = otfs_detect(varargin)
%OTFS_DETECT Detect the QAM symbols of OTFS frames, given the channel.
%   [x, bits, llr, x_mean] = otfs_detect(y, gains, delays, dopplers, noise_var, Name, Value, ...)
%   [x, bits, llr, x_mean] = otfs_detect(y, taps, noise_var, Name, Value, ...)
%
%   y          The received delay-Doppler grid. Frames may follow on the last axis.
%   gains      A complex gain for each path: a vector, or one column per frame.
%   delays     In whole samples, from 0.
%   dopplers   In Doppler bins. They may be negative or fractional.
%   taps       M*N by L: the gain of delays 0 to L-1 at each received sample.
%   noise_var  The noise variance per complex sample of y, linear.
%
%   x          The detected constellation points, laid out like y.
%   bits       Bits per symbol by the size of x. bits(:) is in the order of x(:).
%   llr        log(P(0)/P(1)) for each bit.
%   x_mean     The posterior mean of each symbol.
%   misfit     A fifth output: each frame's residual power over noise_var. It is about 1 or less.
%              Frames that keep misfitting give one warning, 'otfs:fit', with the likely cause.
%
%   'Layout'            Required. 'MN' if rows are delay bins, or 'NM' if they are Doppler bins.
%   'Modulation'        2, 4, 16 (default) or 64.
%   'UnitAveragePower'  As for qammod. By default the levels are +-1, +-3 and so on.
%   'Labels'            'matlab' (default) for qammod's Gray labels, or '3gpp'.
%   'DopplerPhase'      'sent' (default) or 'received': the sample that a path's phase counts.
%   'Wrap'              For taps: 'frame' (default) or 'slot'.
%   'Mask'              False where nothing was sent.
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
