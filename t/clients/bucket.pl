#!/usr/bin/env perl

# A stand-in for a bucket, on loopback. It checks no signature, and records each request in a file.
#
#   bucket.pl PORT FILE
#
# An object's content is its path. A path that has /status-NNN gets that status, with a body that
# quotes the request, as S3's errors do. One that has /fails-later gets 403 from its second request on.

use strict;
use warnings;

use IO::Socket::INET;

my ($port, $file) = @ARGV;
my $listener = IO::Socket::INET->new(LocalAddr => "127.0.0.1:$port", Listen => 64, ReuseAddr => 1) or die "listen: $!\n";
my %requested;
local $SIG{PIPE} = 'IGNORE';

sub record {
    my ($text) = @_;
    open my $log, '>>', $file or die "$file: $!\n";
    print {$log} $text;
    return close $log;
}

sub response_to {
    my ($head) = @_;
    my ($path) = $head =~ /^\S+ (\S+)/;
    my ($first, $last) = $head =~ /^Range: bytes=(\d+)-(\d+)/mi;
    my ($status) = $path =~ m{/fails-later} && $requested{$path}++ ? 403 : $path =~ m{/status-(\d+)};
    return ($status, "Location: https://elsewhere.example/\r\nCache-Control: max-age=60\r\n", "<Error><Code>TestError</Code><Request>$head</Request></Error>") if $status;
    return (200, "X-Accel-Redirect: /open/other\r\n", $path) if $path =~ m{/accel};
    return (200, '', $path) if !defined $first;
    my $part = substr $path, $first, $last - $first + 1;
    return (206, sprintf("Content-Range: bytes %d-%d/%d\r\n", $first, $first + length($part) - 1, length $path), $part);
}

record('');
while (my $client = $listener->accept) {
    my $head = do { local $/ = "\r\n\r\n"; <$client> } // next;
    read $client, my $upload, ($head =~ /^Content-Length: (\d+)/mi)[0] // 0;
    record($head);
    my ($status, $headers, $body) = response_to($head);
    print {$client} "HTTP/1.1 $status Status\r\n${headers}Connection: close\r\nETag: \"1\"\r\nx-amz-request-id: 1\r\n",
        "X-Amz-Meta-Owner: ann\r\nx-goog-generation: 1\r\nSet-Cookie: store=1\r\n",
        "Strict-Transport-Security: max-age=1\r\nAlt-Svc: clear\r\nContent-Length: ", length $body, "\r\n\r\n",
        $head =~ /^HEAD/ ? '' : $body;
}
