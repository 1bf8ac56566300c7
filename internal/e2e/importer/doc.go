// Package importer checks that imports agree with the programs whose files they read.
package importer
