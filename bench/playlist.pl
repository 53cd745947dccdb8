#!/usr/bin/env perl

# The worker's CPU time for rewriting a playlist, against njs and the plain file. Then how time and
# memory grow with its length.
#
#   playlist.pl [ROUNDS]

use strict;
use warnings;

use FindBin;
use lib $FindBin::Bin, "$FindBin::Bin/../t/lib";

use Digest::SHA qw(hmac_sha256);
use List::Util qw(shuffle);

use Cases;
use Pipeline;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my $ROUNDS = $ARGV[0] // 21;
$ROUNDS =~ /^[1-9]\d*$/ or die "usage: playlist.pl [ROUNDS]\n";
my ($WORKER_CORE, $CLIENT_CORE) = (0, 1);
my $FOLDER  = '/videos/2026/season-01/ep-02/';
my $SECRET  = '00112233445566778899aabbccddeeff';
my $FAR_OFF = 2_100_000_000;

sub names { return map { sprintf 'seg-%06d.ts', $_ } 1 .. $_[0] }
sub hls   { return join '', "#EXTM3U\n", map {"#EXTINF:4.000,\n$_\n"} names(@_) }

sub dash {
    my ($segments) = @_;
    return join '', qq(<MPD><Period><AdaptationSet><Representation id="a"><SegmentList duration="4">\n),
        (map {qq(<SegmentURL media="$_"/>\n)} names($segments)), "</SegmentList></Representation></AdaptationSet></Period></MPD>\n";
}

sub urls_in { return $_[0] =~ /(seg-[^\s"]+)/g }

# "signs" says whether the URLs of an answer are signed as they should be.
my %OURS = (
    name   => 'carrier: playlist',
    server => 'signed_urls_config policy.yaml;',
    files  => { 'policy.yaml' => "default: { algorithm: cloudflare, secret: $SECRET, session: { secret: session-$SECRET, carrier: playlist } }" },
    signs  => sub {
        my ($t, @urls) = @_;
        my $client = $t->connect;
        my @sample = @urls[map { $_ * $#urls / 100 } 0 .. 100];
        return !grep({ !/\?su-grant=/ } @urls)
            && !grep { $client->request("$FOLDER$_")->{code} != 200 || $client->request($FOLDER . s/seg-/other-/r)->{code} != 403 } @sample;
    },
);

# Its cheapest form: it checks no link, resolves no URL, reads no tag, and gets the file in one piece.
my %NJS = (
    name     => 'HMAC-SHA256 in an njs body filter',
    options  => { module => '' },
    main     => 'load_module /usr/lib/nginx/modules/ngx_http_js_module.so;',
    http     => 'js_import sign.js;',
    location => 'output_buffers 1 1m; js_header_filter sign.header; js_body_filter sign.body;',
    files    => { 'sign.js' => <<"END" },
import crypto from "crypto";
function header(r) {
    delete r.headersOut["Content-Length"];
}
function body(r, data, flags) {
    const lines = data.split("\\n");
    for (let i = 0; i < lines.length; i++) {
        const line = lines[i];
        if (line && line[0] !== "#") {
            const mac = crypto.createHmac("sha256", "$SECRET").update("$FOLDER" + line + "\@$FAR_OFF").digest("base64url");
            lines[i] = line + "?expiry=$FAR_OFF&mac=" + mac;
        }
    }
    r.sendBuffer(lines.join("\\n"), flags);
}
export default { header, body };
END
    signs => sub {
        my ($t, @urls) = @_;
        return !grep { !/^([^?]+)\?expiry=$FAR_OFF&mac=(.*)/ || $2 ne unpadded(hmac_sha256("$FOLDER$1\@$FAR_OFF", $SECRET)) } @urls;
    },
);

my %PLAIN = (name => 'the file, not rewritten', options => { module => '' }, signs => sub { !grep {/\?/} @_[1 .. $#_] });

sub peak_kib { return (slurp('/proc/' . $_[0]->pid . '/status') =~ /VmHWM:\s*(\d+)/)[0] }

# A running nginx that has shown that it signs $text, and the memory which that took.
sub worker {
    my ($case, $file, $text) = @_;
    my %part = (main => '', http => '', server => '', location => '', files => {}, options => {}, %$case);
    my $t    = SignedUrls::Nginx->new(plain => 1, main => "$part{main} master_process off;", wrapper => ['taskset', '-c', $WORKER_CORE], %{ $part{options} });
    $t->write(%{ $part{files} }, "html$FOLDER$file" => $text)->start(<<"END");
keepalive_requests 1000000000;
$part{http}
server { listen 127.0.0.1:%%PORT%%; $part{server} location / { empty_gif; } location = $FOLDER$file { $part{location} } }
END
    my $link   = cloudflare(path => "$FOLDER$file", expires => $FAR_OFF, secret => $SECRET);
    my $before = peak_kib($t);
    my $answer = $t->body($link);
    my $memory = peak_kib($t) - $before;
    die "$case->{name} changes more than the queries of $file\n" if $answer =~ s/\?[^\s"]+//gr ne $text;
    die "$case->{name} does not sign $file properly\n"           if !$case->{signs}->($t, urls_in($answer));
    return { name => $case->{name}, pid => $t->pid, nginx => $t, link => $link, answer => $answer, kib => $memory };
}

sub milliseconds {
    my ($worker) = @_;
    my $client = $worker->{nginx}->connect;
    my $before = Pipeline::run_time($worker);
    $client->request($worker->{link})->{body} eq $worker->{answer} or die "$worker->{name} has changed its answer\n";
    return (Pipeline::run_time($worker) - $before) / 1e6;
}

# The machine's speed drifts, so each round has all workers, in a new order.
sub measure {
    my (@workers) = @_;
    for (1 .. $ROUNDS) {
        push @{ $_->{times} }, milliseconds($_) for shuffle @workers;
    }
    $_->{nginx}->quit('TERM') for @workers;
    return @workers;
}

succeed('taskset', '-pc', $CLIENT_CORE, $$);

my @compared = measure(map { worker($_, 'main.m3u8', hls(10_000)) } \%PLAIN, \%OURS, \%NJS);
print "| A playlist of 10,000 segments | Milliseconds | Of njs in the same round |\n| --- | ---: | ---: |\n";
for my $worker (@compared) {
    my @ratios = map { $worker->{times}[$_] / $compared[-1]{times}[$_] } 0 .. $ROUNDS - 1;
    printf "| %s | %.2f | %.3f |\n", $worker->{name}, median(@{ $worker->{times} }), median(@ratios);
}

print "\n| Format | Lines | URLs | Milliseconds | Microseconds a URL | Peak MiB added |\n| --- | ---: | ---: | ---: | ---: | ---: |\n";
for (['HLS', 'main.m3u8', \&hls, 2], ['DASH SegmentList', 'main.mpd', \&dash, 1]) {
    my ($format, $file, $text, $lines_a_url) = @$_;
    my @urls    = map { $_ / $lines_a_url } 1000, 10_000, 100_000;
    my @workers = measure(map { worker(\%OURS, $file, $text->($_)) } @urls);
    for my $at (0 .. $#urls) {
        my $time = median(@{ $workers[$at]{times} });
        printf "| %s | %s | %s | %.2f | %.2f | %.1f |\n", $format, thousands($urls[$at] * $lines_a_url), thousands($urls[$at]),
            $time, $time * 1000 / $urls[$at], $workers[$at]{kib} / 1024;
    }
}
