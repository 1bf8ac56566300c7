package gateway

import (
	"fmt"
	"os"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

func parseLogLevel(text string) (zapcore.Level, error) {
	level, err := zapcore.ParseLevel(text)
	if err == nil && level > zapcore.ErrorLevel {
		err = fmt.Errorf("log level %q would hide errors", text)
	}
	return level, err
}

// startLog sets up the log. Peers can cause the same message without end, so each
// is written 20 times a second at most, and then once in a thousand.
func (g *Gateway) startLog() {
	level, _ := parseLogLevel(g.cfg.LogLevel) // Check has passed
	g.logLevel = zap.NewAtomicLevelAt(level)
	if g.log = g.cfg.Logger; g.log != nil {
		return
	}
	format := zap.NewProductionEncoderConfig()
	format.TimeKey, format.EncodeTime = "time", zapcore.ISO8601TimeEncoder
	format.EncodeDuration = zapcore.StringDurationEncoder
	encoder := zapcore.NewConsoleEncoder(format)
	if g.cfg.LogFormat == "json" {
		encoder = zapcore.NewJSONEncoder(format)
	}
	core := zapcore.NewCore(encoder, zapcore.Lock(os.Stderr), g.logLevel)
	g.log = zap.New(zapcore.NewSamplerWithOptions(core, time.Second, 20, 1000))
}
