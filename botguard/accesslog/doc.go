// Package accesslog finds bad robots in a web server's access log: floods of
// 404s, probes for well-known admin paths, and user agents that claim to be a
// crawler which verification denies.
//
// A [Parser] reads lines, and a [Detector] turns requests into signals for a
// botguard.Guard. [Replay] shows what a Guard would have done to a whole log.
// To follow a live log, use package follow.
package accesslog

import "github.com/nftward/nftward/internal/diag"

// A Problem is one bad line. Its fields are File, Line, Cause and Remedy.
type Problem = diag.Problem

// Problems lists bad lines, in input order.
type Problems = diag.Problems
