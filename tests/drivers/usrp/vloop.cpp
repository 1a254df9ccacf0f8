// vloop: a virtual one-channel radio for SoapySDR. TX samples go through a soft
// limiter and a delay and come back, in real time, on the RX of every vloop in the
// process. One of them sends at a time, and all run at one sample rate.
// Device args: serial, delay (samples), fifo (TX samples), noise (rms), sat, lock_ms.
// With like=hackrf it receives as that module does: no time stamps, gain in stages, and the
// rest of its last transfer kept until the stream is closed.
// One-shot faults at run time: usrp.set_gpio_attr("FAULT", "OUT", bits).
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Registry.hpp>
#include <algorithm>
#include <chrono>
#include <cmath>
#include <complex>
#include <deque>
#include <map>
#include <mutex>
#include <random>
#include <thread>

using cf = std::complex<float>;
using ll = long long;
using Str = std::string;
using Strs = std::vector<Str>;
using SoapySDR::Kwargs;
using SoapySDR::Range;
using SoapySDR::RangeList;
using SoapySDR::Stream;
#define LOCK std::lock_guard<std::mutex> guard(mu)
enum { OVERFLOW_ = 1, RX_SILENT = 2, UNDERFLOW_ = 4, TX_SHORT = 8, UNLOCKED = 16,
       BAD_PACKET = 32, BROKEN_CHAIN = 64, SEQ_ERROR = 128, TX_THROW = 256 };
static const int TX = SOAPY_SDR_TX, RX = SOAPY_SDR_RX;
static const size_t MTU = 2040;
static const double HISTORY_S = 2;  // a reader further behind than this overflows

static ll wall() {
    return std::chrono::duration_cast<std::chrono::nanoseconds>(
        std::chrono::steady_clock::now().time_since_epoch()).count();
}
// Poll until pred() holds or the time is up.
template <class F> static bool within(long us, F pred) {
    const ll end = wall() + us * 1000LL;
    while (!pred()) {
        if (wall() >= end) return false;
        std::this_thread::sleep_for(std::chrono::microseconds(1000));
    }
    return true;
}

class VLoop : public SoapySDR::Device {
    struct Side { double rate = 1e6, rf = 1e9, bb = 0, gain = 0, bw = 56e6; ll tuned = 0; Str ant; bool dc = true, iq = true; };
    struct Piece { ll at; std::vector<cf> x; };
    struct Event { int code, flags; ll ns; };
    static inline std::mutex mu;
    static inline std::deque<Piece> air;  // in order, by sample index on the host's clock
    static inline VLoop *sender = nullptr;
    Side side[2];
    double mcr = 61.44e6, noise, sat;
    ll origin = wall() - wall() % 1000000, delay, fifo, lockNs;
    unsigned faults = 0;
    Str clockSrc = "internal", timeSrc = "internal";
    std::deque<Event> events;
    bool inBurst = false, dropping = false, starved = false, rxOn = false, rxLate = false;
    ll txAt = 0, rxAt = 0, rxLeft = 0;  // sample indices; rxLeft < 0 is continuous
    std::mt19937 rng{1};
    bool hackrf;
    std::map<Str, double> stages{{"AMP", 14}, {"LNA", 16}, {"VGA", 16}};
    std::deque<cf> remainder;

    ll now() const { return wall() - origin; }
    ll tick(int d, ll ns) const { return std::llround(ns * 1e-9 * side[d].rate); }
    ll nanos(int d, ll n) const { return std::llround(n * 1e9 / side[d].rate); }
    ll shared(int d, ll n) const { return n + tick(d, origin); }
    // A radio reports an empty FIFO at once, not when the host next writes.
    void noticeStarvation() {
        if (!inBurst || dropping || starved || txAt >= tick(TX, now())) return;
        starved = true;
        events.push_back({SOAPY_SDR_UNDERFLOW, SOAPY_SDR_HAS_TIME, nanos(TX, txAt)});
    }
    bool take(unsigned bit) { bool hit = faults & bit; faults &= ~bit; return hit; }
    static double num(const Kwargs &a, const char *k, double v) { return a.count(k) ? std::stod(a.at(k)) : v; }
    static float lsb(float v) { return std::clamp(std::round(v * 32767.f), -32768.f, 32767.f) / 32767.f; }
    static cf sc16(cf v) { return {lsb(v.real()), lsb(v.imag())}; }

public:
    explicit VLoop(const Kwargs &a) : noise(num(a, "noise", 0)), sat(num(a, "sat", 0)),
        delay(num(a, "delay", 37)), fifo(num(a, "fifo", 1 << 16)), lockNs(num(a, "lock_ms", 5) * 1e6),
        hackrf(a.count("like") && a.at("like") == "hackrf") {
        side[TX].ant = "TX/RX"; side[RX].ant = "RX2";
    }
    ~VLoop() override { LOCK; if (sender == this) sender = nullptr; }
    Str getDriverKey() const override { return hackrf ? "HackRF" : "vloop"; }
    Str getHardwareKey() const override { return "VLOOP"; }
    Kwargs getHardwareInfo() const override { return {{"serial", "V0"}, {"name", "virtual"}}; }
    size_t getNumChannels(int) const override { return 1; }

    void setMasterClockRate(double r) override { mcr = r; }
    double getMasterClockRate() const override { return mcr; }
    void setSampleRate(int d, size_t, double r) override {
        LOCK;
        side[d].rate = mcr / std::clamp(std::round(mcr / r), 1., 512.);
        if (d == TX) { air.clear(); txAt = 0; }
    }
    double getSampleRate(int d, size_t) const override { return side[d].rate; }
    RangeList getSampleRateRange(int, size_t) const override { return {Range(mcr / 512, mcr)}; }

    Strs listFrequencies(int, size_t) const override { return {"RF", "BB"}; }
    RangeList getFrequencyRange(int, size_t, const Str &n) const override {
        return {n == "RF" ? Range(70e6, 6e9) : Range(-mcr / 2, mcr / 2)};
    }
    void setFrequency(int d, size_t, const Str &n, double f, const Kwargs &) override {
        LOCK;
        if (n != "RF") { side[d].bb = f; return; }
        side[d].rf = std::round(std::clamp(f, 70e6, 6e9) / 1e3) * 1e3;
        side[d].tuned = wall();
    }
    double getFrequency(int d, size_t, const Str &n) const override { return n == "RF" ? side[d].rf : side[d].bb; }

    Strs listGains(int, size_t) const override { return {"PGA"}; }
    Range getGainRange(int d, size_t, const Str &) const override { return d == TX ? Range(0, 89.75, .25) : Range(0, 76, 1); }
    void setGain(int d, size_t c, const Str &n, double g) override {
        if (hackrf) {
            LOCK; stages.at(n) = g;
            side[RX].gain = stages["AMP"] + int(stages["LNA"]) / 8 * 8 + int(stages["VGA"]) / 2 * 2;
            return;
        }
        const Range r = getGainRange(d, c, n);
        LOCK; side[d].gain = std::round(std::clamp(g, r.minimum(), r.maximum()) / r.step()) * r.step();
    }
    double getGain(int d, size_t, const Str &n) const override { return hackrf ? stages.at(n) : side[d].gain; }

    Strs listAntennas(int d, size_t) const override { return d == TX ? Strs{"TX/RX"} : Strs{"TX/RX", "RX2"}; }
    void setAntenna(int d, size_t c, const Str &n) override {
        const Strs ok = listAntennas(d, c);
        if (!std::count(ok.begin(), ok.end(), n)) throw std::runtime_error("vloop: no antenna " + n);
        side[d].ant = n;
    }
    Str getAntenna(int d, size_t) const override { return side[d].ant; }
    void setBandwidth(int d, size_t, double b) override { side[d].bw = std::clamp(b, 200e3, 56e6); }
    double getBandwidth(int d, size_t) const override { return side[d].bw; }
    RangeList getBandwidthRange(int, size_t) const override { return {Range(200e3, 56e6)}; }
    bool hasDCOffsetMode(int d, size_t) const override { return d == RX; }
    void setDCOffsetMode(int d, size_t, bool on) override { side[d].dc = on; }
    bool getDCOffsetMode(int d, size_t) const override { return side[d].dc; }
    bool hasIQBalanceMode(int d, size_t) const override { return d == RX; }
    void setIQBalanceMode(int d, size_t, bool on) override { side[d].iq = on; }
    bool getIQBalanceMode(int d, size_t) const override { return side[d].iq; }

    Strs listClockSources() const override { return {"internal", "external"}; }
    void setClockSource(const Str &s) override { clockSrc = s; }
    Str getClockSource() const override { return clockSrc; }
    Strs listTimeSources() const override { return {"internal", "external"}; }
    void setTimeSource(const Str &s) override { timeSrc = s; }
    Str getTimeSource() const override { return timeSrc; }
    ll getHardwareTime(const Str &what) const override { LOCK; return what == "PPS" ? now() / 1000000000 * 1000000000 : now(); }
    void setHardwareTime(ll ns, const Str &what) override { LOCK; if (what.empty()) origin = wall() - ns; }

    static SoapySDR::ArgInfo flag(const Str &k) { SoapySDR::ArgInfo i; i.key = i.name = k; i.type = i.BOOL; return i; }
    Strs listSensors() const override { return {"ref_locked"}; }
    SoapySDR::ArgInfo getSensorInfo(const Str &k) const override { return flag(k); }
    Str readSensor(const Str &) const override { return clockSrc == "internal" ? "true" : "false"; }
    Strs listSensors(int, size_t) const override { return {"lo_locked"}; }
    SoapySDR::ArgInfo getSensorInfo(int, size_t, const Str &k) const override { return flag(k); }
    Str readSensor(int d, size_t, const Str &) const override {
        LOCK; return !(faults & UNLOCKED) && wall() - side[d].tuned > lockNs ? "true" : "false";
    }
    Strs listGPIOBanks() const override { return {"FAULT"}; }
    void writeGPIO(const Str &, unsigned v) override { LOCK; faults = v; }
    unsigned readGPIO(const Str &) const override { LOCK; return faults; }

    Stream *setupStream(int d, const Str &fmt, const std::vector<size_t> &ch, const Kwargs &) override {
        if (fmt != SOAPY_SDR_CF32 || ch != std::vector<size_t>{0}) throw std::runtime_error("vloop: fc32 on channel 0 only");
        return reinterpret_cast<Stream *>(&side[d]);
    }
    void closeStream(Stream *s) override { if (!isTx(s)) remainder.clear(); }
    bool isTx(Stream *s) { return s == reinterpret_cast<Stream *>(&side[TX]); }
    size_t getStreamMTU(Stream *) const override { return MTU; }
    int activateStream(Stream *s, int flags, ll ns, size_t n) override {
        if (isTx(s)) return 0;
        LOCK;
        const bool timed = flags & SOAPY_SDR_HAS_TIME;
        rxLate = timed && ns < now();
        rxOn = !rxLate; rxAt = tick(RX, timed ? ns : now()); rxLeft = n ? ll(n) : -1;
        return 0;
    }
    // The bridge deactivates TX after each end of burst; for an empty last
    // packet that is the only sign the module gets.
    int deactivateStream(Stream *s, int, ll) override {
        LOCK;
        if (!isTx(s)) { rxOn = false; return 0; }
        if (inBurst && !dropping) events.push_back({0, SOAPY_SDR_END_BURST | SOAPY_SDR_HAS_TIME, nanos(TX, txAt)});
        inBurst = dropping = starved = false;
        return 0;
    }

    int writeStream(Stream *, const void *const *bufs, size_t n, int &flags, ll ns, long us) override {
        n = std::min(n, MTU);
        {
            LOCK;
            if (take(TX_THROW)) return SOAPY_SDR_STREAM_ERROR;
            if (inBurst && take(TX_SHORT)) return SOAPY_SDR_TIMEOUT;
            const ll t = now();
            if (!inBurst) {
                const bool timed = flags & SOAPY_SDR_HAS_TIME;
                inBurst = true; dropping = timed && ns < t;
                txAt = std::max(txAt, tick(TX, timed ? ns : t + 1000000));
                sender = this;
                if (dropping) events.push_back({SOAPY_SDR_TIME_ERROR, SOAPY_SDR_HAS_TIME, t});
            }
        }
        auto room = [&] { LOCK; return dropping || txAt + ll(n) - tick(TX, now()) <= fifo; };
        if (!within(us, room)) return SOAPY_SDR_TIMEOUT;
        if (dropping) { std::this_thread::sleep_for(std::chrono::microseconds(100)); return n; }
        LOCK;
        noticeStarvation();
        if (starved) { starved = false; txAt = tick(TX, now() + 1000000); }
        const cf *in = static_cast<const cf *>(bufs[0]);
        Piece p{shared(TX, txAt), {in, in + n}};
        const float g = std::pow(10., (side[TX].gain - 60) / 20);  // unity at 60 dB
        for (cf &v : p.x) {
            v = sc16(v) * g;
            const float drive = sat > 0 ? std::norm(v) / (sat * sat) : 0;
            v /= std::sqrt(std::sqrt(1 + drive * drive));  // Rapp, p = 2
        }
        air.push_back(std::move(p)); txAt += n;
        while (air.front().at + ll(MTU) + delay < tick(TX, wall() - ll(HISTORY_S * 1e9))) air.pop_front();
        return n;
    }

    int readStreamStatus(Stream *, size_t &mask, int &flags, ll &ns, long us) override {
        if (!within(us, [&] { LOCK; noticeStarvation(); return !events.empty() && events.front().ns <= now(); })) return SOAPY_SDR_TIMEOUT;
        LOCK;
        const Event e = events.front(); events.pop_front();
        mask = 1; flags = e.flags; ns = e.ns;
        return e.code;
    }

    int readStream(Stream *, void *const *bufs, size_t n, int &flags, ll &ns, long us) override {
        if (!hackrf) return receive(bufs, n, flags, ns, us);
        if (remainder.empty()) {
            std::vector<cf> transfer(MTU);
            void *into = transfer.data();
            const int got = receive(&into, MTU, flags, ns, us);
            flags = 0; ns = 0;
            if (got < 0) return got;
            remainder.assign(transfer.begin(), transfer.begin() + got);
        }
        n = std::min(n, remainder.size());
        std::copy_n(remainder.begin(), n, static_cast<cf *>(bufs[0]));
        remainder.erase(remainder.begin(), remainder.begin() + n);
        return n;
    }

    int receive(void *const *bufs, size_t n, int &flags, ll &ns, long us) {
        n = std::min(n, MTU);
        auto ready = [&] {
            LOCK;
            if (take(RX_SILENT)) rxOn = false;
            if (rxOn && rxLeft > 0) n = std::min<ll>(n, rxLeft);
            return rxLate || (rxOn && rxAt + ll(n) <= tick(RX, now()));
        };
        if (!within(us, ready)) return SOAPY_SDR_TIMEOUT;
        LOCK;
        if (rxLate) { rxLate = false; return SOAPY_SDR_TIME_ERROR; }
        if (take(BAD_PACKET)) return SOAPY_SDR_CORRUPTION;
        if (take(BROKEN_CHAIN)) return SOAPY_SDR_STREAM_ERROR;
        const bool behind = now() - nanos(RX, rxAt) > HISTORY_S * 1e9;
        if (take(OVERFLOW_) || behind) { rxAt += 500; if (rxLeft > 0) rxOn = false; return SOAPY_SDR_OVERFLOW; }
        cf *out = static_cast<cf *>(bufs[0]);
        std::fill(out, out + n, cf());
        const ll from = shared(RX, rxAt) - delay, to = from + n;
        auto p = std::partition_point(air.begin(), air.end(), [&](const Piece &q) { return q.at + ll(q.x.size()) <= from; });
        for (; p != air.end() && p->at < to; ++p)
            for (ll i = std::max(from, p->at); i < std::min<ll>(to, p->at + p->x.size()); i++) out[i - from] = p->x[i - p->at];
        // Faults of the sender that fall within this capture: a hole, of which RX metadata says nothing.
        for (const unsigned bit : {UNDERFLOW_, SEQ_ERROR}) {
            if (!sender || !sender->take(bit)) continue;
            std::fill(out, out + n, cf());
            sender->events.push_back({bit == UNDERFLOW_ ? SOAPY_SDR_UNDERFLOW : SOAPY_SDR_STREAM_ERROR, 0, sender->now()});
        }
        const float g = std::pow(10., (side[RX].gain - 30) / 20);  // unity at 30 dB
        std::normal_distribution<float> w;
        for (size_t i = 0; i < n; i++)
            out[i] = sc16(out[i] * g + (noise > 0 ? cf(w(rng), w(rng)) * float(noise * M_SQRT1_2) : cf()));
        flags = SOAPY_SDR_HAS_TIME; ns = nanos(RX, rxAt); rxAt += n;
        if (rxLeft > 0 && (rxLeft -= n) == 0) { rxOn = false; flags |= SOAPY_SDR_END_BURST; }
        return n;
    }
};

static SoapySDR::KwargsList findVLoop(const Kwargs &a) {
    if (!a.count("driver") || a.at("driver") != "vloop") return {};  // only when asked for by name
    return {{{"driver", "vloop"}, {"serial", a.count("serial") ? a.at("serial") : "V0"}}};
}
static SoapySDR::Device *makeVLoop(const Kwargs &a) { return new VLoop(a); }
static SoapySDR::Registry reg("vloop", findVLoop, makeVLoop, SOAPY_SDR_ABI_VERSION);
