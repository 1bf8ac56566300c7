// Package history tests the log and undo through the real program, with each way in.
package history
