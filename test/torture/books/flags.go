package books

import "flag"

// Flags is the command line of either service.
type Flags struct {
	Addr, DB, Redis, AMQP string

	// Name is the exchange, and begins the names of queues and Redis keys.
	Name string

	// Board is the directory that the replicas share with the rig.
	Board string
}

// ParseFlags reads the command line.
func ParseFlags() (f Flags) {
	flag.StringVar(&f.Addr, "addr", "", "host:port to listen on")
	flag.StringVar(&f.DB, "db", "", "PostgreSQL URL")
	flag.StringVar(&f.Redis, "redis", "", "Redis URL")
	flag.StringVar(&f.AMQP, "amqp", "", "RabbitMQ URL")
	flag.StringVar(&f.Name, "name", "ledger", "the exchange")
	flag.StringVar(&f.Board, "board", ".", "directory shared with the rig")
	flag.Parse()
	return f
}

// Must ends the program on an error in its set-up.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
