// Package history tests the log and undo through the real program, with each way in, and under a kernel client.
package history
