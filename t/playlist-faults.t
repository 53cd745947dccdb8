#!/usr/bin/env perl

# A playlist that is partial, compressed or too large is never sent as if it were whole.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use IO::Socket::INET;
use POSIX ();
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Rewritten;
use SignedUrls::Sign;

my $original = playlist(1500);
my $size     = length $original;
my $half     = substr $original, 0, index($original, "#EXTINF", $size / 2);
my $largest  = "#EXTM3U\nseg-1.ts\n#" . 'x' x ((16 << 20) - 19) . "\n";

sub answer {
    my ($status, $body, @headers) = @_;
    return join "\r\n", "HTTP/1.1 $status", 'Connection: close', @headers, '', $body;
}

# What the origin sends for /v/NAME.m3u8 before it closes the connection.
my %answers = (
    whole      => answer('200 OK', $original, "Content-Length: $size"),
    short      => answer('200 OK', $half,     "Content-Length: $size"),
    unfinished => answer('200 OK', sprintf("%x\r\n%s\r\n", length $half, $half), 'Transfer-Encoding: chunked'),
    partial    => answer('206 Partial Content', $half, 'Content-Length: ' . length $half, 'Content-Range: bytes 0-' . (length($half) - 1) . "/$size"),
    zipped     => answer('200 OK', zipped($original), 'Content-Encoding: gzip'),
    brotli     => answer('200 OK', 'bytes', 'Content-Encoding: br'),
    identity   => answer('200 OK', $original, 'Content-Encoding: identity'),
    announced  => answer('200 OK', "$largest\n", 'Content-Length: ' . (1 + length $largest)),
    endless    => answer('200 OK', "$largest\n"),
    stalled    => answer('200 OK', $half, "Content-Length: $size"),
);

# A slice of the playlist. The second of /v/hole.m3u8 breaks off, and that of /v/gone.m3u8 is an error.
sub slice {
    my ($name, $from, $to) = @_;
    my $bytes   = substr $original, $from, $to - $from + 1;
    my @headers = ('Content-Length: ' . length $bytes, "Content-Range: bytes $from-" . ($from + length($bytes) - 1) . "/$size");
    return answer('404 Not Found', '') if $from == 4096 && $name eq 'gone';
    return answer('206 Partial Content', $from == 4096 ? substr($bytes, 0, 100) : $bytes, @headers);
}

my $proxy = 'proxy_pass http://127.0.0.1:%%PORT_app%%; proxy_http_version 1.1;';
my %ways  = (buffered => $proxy, unbuffered => "$proxy proxy_buffering off;", cached => "$proxy proxy_cache cache; proxy_cache_valid 1h;");
my $t     = SignedUrls::Nginx->new->write(
    'policy.yaml'         => $POLICY,
    'html/v/main.m3u8'    => $original,
    'html/v/main.m3u8.gz' => zipped($original),
    'html/v/largest.m3u8' => $largest,
    'html/v/large.m3u8'   => "$largest\n",
    'html/sorry'          => 'sorry',
    'named.conf'          => <<'END',
access_log access.log brief;
location @spare { try_files /v/main.m3u8 =404; }
location @grown { try_files /v/largest.m3u8 =404; sub_filter_types *; sub_filter seg- segment-; }
location @source { proxy_pass http://127.0.0.1:%%PORT_source%%; }
END
);
$t->start(q(log_format brief '$host $uri $status'; ) . servers(
    %ways,
    file     => '',
    grown    => 'sub_filter_types *; sub_filter seg- segment-;',
    always   => 'gzip_static always;',
    slice    => "$proxy slice 4k; proxy_set_header Range \$slice_range;",
    hasty    => "$proxy proxy_read_timeout 200ms;",
    slow     => 'limit_rate 1k;',
    page     => "$proxy error_page 502 /sorry;",
    spare    => "$proxy error_page 502 = \@spare;",
    twice    => "$proxy error_page 502 = \@grown;",
    upstream => "$ways{cached} error_page 502 = \@source;",
) . <<'END');
proxy_cache_path %%DIR%%/cache keys_zone=cache:1m;
server { listen 127.0.0.1:%%PORT_source%%; gzip_static on; rewrite ^ /v/main.m3u8 break; }
END

my $listener = IO::Socket::INET->new(LocalAddr => '127.0.0.1:' . $t->port('app'), Listen => 5) or die "listen: $!\n";
my $app      = fork // die "fork: $!\n";
if (!$app) {
    alarm 900;
    local $SIG{PIPE} = 'IGNORE';
    while (my $client = $listener->accept) {
        my $request = do { local $/ = "\r\n\r\n"; <$client> // '' };
        my ($name) = $request =~ m{/v/(\w+)} or next;
        print {$client} $request =~ /^Range: bytes=(\d+)-(\d+)/m ? slice($name, "$1", "$2") : $answers{$name};
        next if $name ne 'stalled';
        $t->write(stalled => 1);
        readline $client;
    }
    POSIX::_exit(0);
}
END { kill KILL => $app if $app }

sub link_to { return cloudflare(path => "/v/$_[0].m3u8", expires => time + 3600) }

# $code is 0 where the connection or stream must end with no answer.
sub fails {
    my ($host, $name, $code, $cause) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    for my $version (qw(--http1.1 --http2-prior-knowledge)) {
        my $before   = length $t->log;
        my $response = curl($t, $host, link_to($name), $version, '-H', 'Accept-Encoding: gzip');
        my $outcome  = $response->{exit} == 28 ? 'a timeout' : $response->{body} =~ /EXTM3U/ ? 'a playlist' : $response->{code};
        is $outcome, $code, "$host, $name, $version: it fails";
        like substr($t->log, $before), qr/\[error\].*$cause/, 'and the log says why';
    }
    return;
}

for my $host (sort keys %ways) {
    fails $host, $_, 0, 'upstream prematurely closed.*\n.*it ends before its Content-Length' for qw(short unfinished);
    fails $host, 'partial',   502, 'it is a part of the file';
    fails $host, $_,          502, 'it is compressed' for qw(zipped brotli);
    fails $host, 'announced', 502, 'it is over 16 MiB';
    is_rewritten $t, $host, $t->request(link_to('whole'), host => $host), $original, "$host: a whole one still passes";
}
fails $_, 'endless', 0, 'it is over 16 MiB' for qw(buffered unbuffered);
is $t->request(link_to('endless'), host => 'cached')->{code}, 0, 'cached, endless: it fails';
fails file   => 'large',   502, 'it is over 16 MiB';
fails grown  => 'largest', 0,   'it is over 16 MiB';
fails always => 'main',    502, 'it is compressed';
fails slice  => 'hole',    0,   'it ends before its Content-Length';
fails slice  => 'gone',    0,   'unexpected status code 404 in slice';
fails hasty  => 'stalled', 0,   'upstream timed out';
like slurp($t->dir . '/access.log'), qr{^grown /v/largest.m3u8 502$}m, 'the access log shows a failure';
is_rewritten $t, 'file', curl($t, 'file', link_to('largest')), $largest, '16 MiB is not too much';
like $t->body(link_to('identity'), host => 'buffered'), qr/su-grant/, '"identity" is no compression';

my $connection = $t->connect;
is join(' ', map { $connection->request(link_to($_), host => 'buffered')->{code} } qw(zipped whole)), '502 200', 'the connection is kept after a 502';
is $t->request(link_to('zipped'), host => 'buffered', method => 'HEAD')->{code}, 502, 'HEAD agrees';
is join(' ', @{ $t->request(link_to('zipped'), host => 'page') }{qw(code body)}), '502 sorry', 'an error_page is shown';
for my $host (qw(spare upstream)) {
    my $response = $t->request(link_to('zipped'), host => $host, headers => ['Accept-Encoding: gzip']);
    is_rewritten $t, $host, $response, $original, "$host: an error_page may bring the playlist from elsewhere";
}
fails twice => 'zipped', 0, 'it is over 16 MiB';

sub send_request {
    my ($host, $name) = @_;
    my $client = IO::Socket::INET->new('127.0.0.1:' . $t->port) or die "connect: $!\n";
    print {$client} 'GET ' . link_to($name) . " HTTP/1.1\r\nHost: $host\r\n\r\n";
    return $client;
}

sub logged {
    my ($pattern) = @_;
    my $status;
    wait_for("$pattern in the access log", sub { ($status) = slurp($t->dir . '/access.log') =~ /^$pattern (\d+)$/m });
    return $status;
}

for my $host (sort keys %ways) {
    is logged("$host /v/$_.m3u8"), 502, "$host, $_: an upstream that breaks off is logged as 502" for qw(short unfinished);
}
is logged('hasty /v/stalled.m3u8'), 502, 'and so is one that times out';

for my $host (qw(buffered unbuffered)) {
    unlink $t->dir . '/stalled';
    my $client = send_request($host, 'stalled');
    wait_for('half of the playlist', sub { -e $t->dir . '/stalled' });
    close $client;
    is logged("$host /v/stalled.m3u8"), 499, "$host: a client that leaves while the playlist is held ends the request";
}
my $client = send_request(slow => 'main');
like scalar <$client>, qr/ 200 /, 'limit_rate lets the header out';
close $client;
is logged('slow /v/main.m3u8'), 200, 'and a client that leaves during the body ends the request';

$t->stop;
done_testing;
