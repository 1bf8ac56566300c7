// Package compat holds today's code to each release that is recorded in testdata.
//
// What a program shows of itself is written down as facts, one to a line. Every fact of
// a release must still be a fact, so additions pass, and removals and changes fail. The
// tests see the program only from outside. See docs/internals/releases.md.
package compat
