package faultproxy

// mode is a lasting fault. Setting one replaces the last.
type mode int

const (
	forwarding mode = iota
	refusing
	silent
	notReading
)

// Cut closes the live connections. New ones are not affected.
func (p *Proxy) Cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for l := range p.links {
		l.cutLocked()
	}
}

// Refuse acts as a server that is down: it closes the live connections, and
// each new one as it arrives, until Restore. The port stays bound so that
// nothing else can take it; a client fails on first use rather than on dialling.
func (p *Proxy) Refuse() {
	p.setMode(refusing)
	p.Cut()
}

// RefuseNext acts as a server that restarts: it closes the live connections, and
// the next n as they arrive.
func (p *Proxy) RefuseNext(n int) {
	p.mu.Lock()
	p.refusals = n
	p.mu.Unlock()
	p.Cut()
}

// Silence acts as a network partition: on live and new connections nothing
// passes either way, not even a close, until Restore. As with TCP, what was sent
// meanwhile arrives afterwards; call Cut first to lose it.
func (p *Proxy) Silence() { p.setMode(silent) }

// StopReading acts as a broker under a memory alarm: until Restore the server's
// bytes reach clients but theirs are not read, so their writes block once the
// socket buffers are full.
func (p *Proxy) StopReading() { p.setMode(notReading) }

// Restore ends Refuse, Silence or StopReading.
func (p *Proxy) Restore() { p.setMode(forwarding) }

func (p *Proxy) setMode(m mode) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.mode = m
	p.changed.Broadcast()
}
