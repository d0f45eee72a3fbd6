// The gradient of one BCJR pass, from its inputs alone.
//
// An extrinsic output seeds the branches of its step. From there the gradient of alpha flows
// backward through the alpha recursion and that of beta forward through the beta recursion, and
// each branch that they cross credits its input and parity values. Rescaling needs no gradient,
// since it changes no output.
//
// `run(inputs, of_systematic, of_parity)` replaces the gradients of the pass's outputs by those of
// its inputs.
#pragma once
#include "log_map_gradient.hpp"
#include "max_log_gradient.hpp"
