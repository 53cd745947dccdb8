#!/usr/bin/env perl

# A link under maxUses is served as often as it allows, over all workers, and a download can be resumed.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use IO::Socket::INET;
use JSON::PP;
use List::Util qw(uniq);
use Test::More;

use SignedUrls::Counts;
use SignedUrls::Http2;
use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new(main => 'worker_processes 4;')->write('policy.yaml' => <<"END");
default: &one { algorithm: jwt, secret: $JWT_SECRET, maxUses: 1 }
exceptions:
  - { <<: *one, path: /three/, maxUses: 3 }
  - { <<: *one, path: /strict/, resumeWindow: 0 }
  - { <<: *one, path: /brief/, resumeWindow: 1 }
  - { <<: *one, path: /lenient/, leeway: 600 }
  - { <<: *one, path: /chain/, fallback: { algorithm: allow } }
  - { <<: *one, path: /upload/, methods: [PUT], fallback: { algorithm: jwt, secret: $JWT_SECRET, methods: [GET] } }
  - { path: /endless/, algorithm: cdn77, type: QUERY, secret: right-secret, maxUses: 1 }
  - { path: /edge/, algorithm: edgecdnx, keys: [{ name: k1, secret: right-secret }], maxUses: 1 }
  - { path: /errors/, algorithm: allow }
END
$t->serve(map {"/$_"} qw(a b three/a strict/a brief/a lenient/a chain/a monitor/a login/a denied/a redirected/target edge/a errors/404));
$t->write('html/brief/large' => 'x' x 20_000_000)->start($ZONE . counting_server(<<'END') . <<'END');
    listen 127.0.0.1:%%PORT_h2%% http2;
    access_log %%DIR%%/access.log;
    location /upload/     { dav_methods PUT; create_full_put_path on; client_max_body_size 1k; }
    location /monitor/    { signed_urls monitor; }
    location /denied/     { deny 192.0.2.1; }
    location /login/      { auth_request /ask; }
    location = /ask       { signed_urls off; proxy_pass http://127.0.0.1:%%PORT_app%%; }
    location /redirected/ { try_files $uri /redirected/target; }
    location /paged/      { error_page 404 /errors/404; }
    location /guest/      { auth_request /ask; error_page 401 = @guest; }
    location @guest       { empty_gif; }
    location /ranges/     { proxy_pass http://127.0.0.1:%%PORT_app%%; proxy_force_ranges on; }
    location /sorry/      { proxy_pass http://127.0.0.1:%%PORT_down%%; error_page 502 /app/page; }
    location /echo/       { proxy_pass http://127.0.0.1:%%PORT_app%%; proxy_buffer_size 1k; }
    location /app/        { proxy_pass http://127.0.0.1:%%PORT_app%%; }
    location /down/       { proxy_pass http://127.0.0.1:%%PORT_down%%; }
    location /slow/       { proxy_pass http://127.0.0.1:%%PORT_slow%%; }
    location /slow/unbuffered/ { proxy_pass http://127.0.0.1:%%PORT_slow%%; proxy_request_buffering off; proxy_http_version 1.1; }
END
server { listen 127.0.0.1:%%PORT_app%%; add_header X-Echo $http_x_echo; if ($http_x_fail) { return 500; } if ($http_x_guest) { return 401; } if ($http_origin) { return 204; } return 200 content; }
END

my $link = new_link('/a');
is outcomes($t, $link, 1, 2, 1), 'valid used_up valid', 'another address is refused, and the first may go on';
like $t->log, qr/refused: used_up \(the link has been used as often as maxUses allows\)/, 'the log says why';
is outcome($t, $link, 1, headers => ['Range: bytes=1-']), '206 valid',   'a download can be resumed';
is outcome($t, $link =~ s{^/a}{/b}r, 1),                  '403 used_up', 'another path is another use';
is outcome($t, $link =~ s{^/a}{/%61}r, 1),                '200 valid',   'but another spelling of the path is not';
is outcome($t, $link, 1, method => 'POST'),               '403 used_up', 'only a GET joins a use';
is outcomes($t, new_link('/three/a'), 1, 1, 2, 3, 4, 2), 'valid valid valid valid used_up valid', 'maxUses: 3';
is outcomes($t, new_link('/strict/a'), 1, 1),            'valid used_up',                         'with resumeWindow: 0 every GET is a use';
is outcomes($t, new_link('/chain/a'), 1, 2),             'valid used_up',                         'no fallback is tried';
is outcomes($t, new_link('/redirected/missing'), 1, 2),  'valid used_up',                         'an internal redirect is one use';

$link = new_link('/a');
is outcome($t, $link, 2, method => 'HEAD'), '200 valid',   'a HEAD passes';
is outcome($t, $link, 1),                   '200 valid',   'and uses nothing';
is outcome($t, $link, 1, method => 'HEAD'), '200 valid',   'it passes for the client that may resume';
is outcome($t, $link, 2, method => 'HEAD'), '403 used_up', 'and for no other';

my $etag = $t->request(new_link('/a'))->{etag};
for (['/a', 304, "If-None-Match: $etag"], ['/a', 412, 'If-Match: "other"'], ['/a', 416, 'Range: bytes=99-'], ['/missing', 404], ['/paged/a', 404],
    ['/app/a', 500, 'X-Fail: 1'], ['/down/a', 502], ['/denied/a', 403]) {
    my ($path, $code, @headers) = @$_;
    my $token = new_link($path, path => '/*') =~ s/.*\?//r;
    is $t->request("$path?$token", from => '192.0.2.1', headers => \@headers)->{code}, $code, "$path gives $code";
    is outcomes($t, "/a?$token", 2, 1), 'valid used_up', 'which spends no use, and opens no window';
}

$link = new_link('/app/a');
is outcome($t, $link, 1, method => 'OPTIONS', headers => ['Origin: https://a']), '204 valid',   'a preflight that the upstream answers';
is outcome($t, $link, 2, method => 'OPTIONS'),                                   '200 valid',   'is free';
is outcome($t, $link, 2, method => 'OPTIONS'),                                   '403 used_up', 'but an OPTIONS that gets content is a use';
$link = new_link('/guest/a');
is join(', ', map { outcome($t, $link, $_, headers => ['X-Guest: 1']) } 1, 2), '200 valid, 403 used_up', "so is content that follows another module's refusal";
$link = new_link('/ranges/a');
is outcome($t, $link, 1, method => 'PUT', body => 'x', headers => ['X-Fail: 1']),        '500 valid',   'an upload that the upstream refuses is free';
is $t->request($link, method => 'PUT', body => 'x', headers => ['Range: bytes=99-'])->{code}, 416, 'one that it accepts';
is outcome($t, $link, 1, method => 'PUT', body => 'x'),                                  '403 used_up', 'is a use, even if the client makes the response fail';

$link = new_link('/app/a');
is join(', ', map { outcome($t, $link, 1, method => 'OPTIONS', body => 'x', headers => ['Origin: a']) } 1, 2), '204 valid, 403 used_up', 'an OPTIONS with a body is no preflight';
$link = new_link('/sorry/a');
is join(', ', map { outcome($t, $link, 1, method => 'PUT', body => 'x') } 1, 2), '502 valid, 502 valid', "an error page's upstream does not spend a failed upload";
$link = new_link('/echo/a');
is join(', ', map { outcome($t, $link, 1, method => 'PUT', body => 'x', headers => ['X-Echo: ' . 'x' x 2000]) } 1, 2), '502 valid, 403 used_up',
    'an upload is spent if nginx cannot read the response to it';

$link = new_link('/upload/a');
is outcome($t, $link, 1, method => 'PUT', body => 'x' x 2000), '413 valid',   'an upload that is too large';
is outcome($t, $link, 1, method => 'PUT', body => 'first'),    '201 valid',   'leaves the use for another';
is outcome($t, $link, 1, method => 'PUT', body => 'second'),   '403 used_up', 'each PUT is a use';
is $t->body($link), 'first', 'a fallback for another method still takes the link';

# The upstream server accepts a request and never responds. The client leaves once it has arrived.
my $slow = IO::Socket::INET->new(LocalAddr => '127.0.0.1:' . $t->port('slow'), Listen => 8, ReuseAddr => 1, Timeout => 120) or die "listen: $!";
for (['GET', '/slow/', '', 'valid'], ['PUT', '/slow/', 'whole', 'used_up'], ['PUT', '/slow/unbuffered/', 'whole', 'used_up'], ['PUT', '/slow/unbuffered/', 'wh', 'valid']) {
    my ($method, $folder, $body, $status) = @$_;
    my ($token, $client, $name) = (new_link('/a', path => '/*') =~ s/.*\?//r, $t->connect, "$method-$body");
    print { $client->{socket} } "$method $folder$name?$token HTTP/1.1\r\nHost: a\r\n", ($body ? "Content-Length: 5\r\n" : ''), "\r\n$body";
    my ($upstream, $received) = (scalar $slow->accept, '');
    sysread $upstream, $received, 4096, length $received or die "read: $!" until $received =~ /\r\n\r\n\Q$body\E\z/;
    close $client->{socket};
    wait_for('the end of the request', sub { slurp($t->dir . '/access.log') =~ /\Q$folder$name?/ });
    is outcomes($t, "/a?$token", 2), $status, "after a client has left a $method to $folder with the body '$body'";
}

my ($chunked, $leaver) = (new_link('/a', path => '/*') =~ s/.*\?//r, $t->connect);
print { $leaver->{socket} } "PUT /slow/unbuffered/chunked?$chunked HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n";
my $waiting = $slow->accept;
sysread $waiting, my $request_head, 4096 or die "read: $!";
close $leaver->{socket};
wait_for('the end of the request', sub { slurp($t->dir . '/access.log') =~ /chunked\?/ });
is outcomes($t, "/a?$chunked", 2), 'valid', 'a chunked upload that never begins is free';

# An HTTP/2 client sends all the bytes that it has declared, but does not end its stream.
my %ENDINGS = (reset => sub { $_[0]->cancel({ id => 1 }) }, 'extra-byte' => sub { $_[0]->write_frame(data => 0, 1, 'x') });
for my $ending (sort keys %ENDINGS) {
    my ($token, $client) = (new_link('/a', path => '/*') =~ s/.*\?//r, SignedUrls::Http2->new($t->port('h2'), 65_535));
    my @fields = map { SignedUrls::Http2::literal($_) } 'PUT', "/slow/unbuffered/$ending?$token", 'a', 5;
    $client->write_frame(headers => 4, 1, "\x02$fields[0]\x86\x04$fields[1]\x01$fields[2]\x0F\x0D$fields[3]");
    $client->write_frame(data    => 0, 1, 'whole');
    my ($upstream, $received) = (scalar $slow->accept, '');
    sysread $upstream, $received, 4096, length $received or die "read: $!" until $received =~ /whole\z/;
    $ENDINGS{$ending}->($client);
    wait_for('the end of the request', sub { slurp($t->dir . '/access.log') =~ /$ending\?/ });
    is outcomes($t, "/a?$token", 2), 'used_up', "a whole upload is a use after an HTTP/2 $ending";
}

$link = new_link('/brief/large');
my $download = $t->request($link, from => '192.0.2.1', midway => sub {
    my $start = time;
    wait_for('the window to pass', sub { time > $start + 2 });
    is outcome($t, $link, 1, method => 'HEAD'), '200 valid', 'a use stays open while a response is in progress';
});
is length $download->{body}, 20_000_000, 'which goes on to its end';
becomes($t, [$link, from => '192.0.2.1', method => 'HEAD'], 'used_up', 'and closes resumeWindow seconds after that');

my $expires = time + 2;
$link = new_link('/a', path => '/*', exp => $expires);
my $first = outcomes($t, $link, 1);
wait_for('the link to expire', sub { time > $expires + 2 });
is outcomes($t, $link =~ s{^/a}{/lenient/a}r, 2), $first eq 'valid' ? 'used_up' : 'valid', 'its use lasts for a rule with more leeway';

$link = new_link('/monitor/a');
is join(', ', map { outcome($t, $link, $_) } 1, 2), '200 valid, 200 used_up', 'monitor counts, and refuses nobody';
like $t->log, qr/would refuse: used_up/, 'but logs';
$t->verdict_is(cdn77_query(path => '/endless/a', expires => '') =~ s/,$//r, 'too_long', 'a link that never expires cannot be counted');
my $edge = $t->verdict_is(edgecdnx(base => $t->base, path => '/edge/a', prefix => $t->base . '/edge/'), 'valid', "a link that asks for its vendor's cookie");
is $edge->{'set-cookie'}, undef, 'gets none, since a session would not be counted';

# Under /login/, all have been checked before any is counted.
my @workers;
for my $path (('/three/a', '/login/a') x 3) {
    my (@responses, %count) = race($t, new_link($path));
    $count{"$_->{code} $_->{'x-status'}"}++ for @responses;
    my $allowed = $path =~ /three/ ? 3 : 1;
    is_deeply \%count, { '200 valid' => $allowed, '403 used_up' => 64 - $allowed }, "64 clients race for $path";
    push @workers, map { $_->{'x-worker'} } @responses;
}
is scalar(uniq @workers), 4, 'over 4 workers';

$link = new_link('/three/a');
outcomes($t, $link, 1, 2);
my @verify = ($COMMAND, 'verify', '--config', $t->dir . '/policy.yaml', $t->base . $link);
my @state  = ('--state', $t->dir . '/state');
like succeed(@verify),         qr/^counts +not checked; give --state/m, 'verify says that it has not seen the counts';
like succeed(@verify, @state), qr/^uses +2 of 3$/m,                     'and shows them with --state';
is outcomes($t, $link, 3), 'valid', 'which counts nothing';
my $refused = run(@verify, @state, '--json');
is_deeply [$refused->{exit}, @{ decode_json($refused->{out}) }{qw(status uses streams)}], [1, 'used_up', 3, undef], 'and judges by them';
is run(@verify, @state, '--client-ip', '192.0.2.3')->{exit}, 0, 'for the address that it is given';
like run(@verify, '--state', $t->dir . '/policy.yaml')->{err}, qr/cannot be used: .* not a state file/, 'another file is an error';
$t->stop;

for (['maxUses: 1, session: { secret: session-secret }', qr/\[emerg\].*default\.maxUses: cannot be used with session/], ['maxUses: 0', qr/\[emerg\].*default\.maxUses/],
    ['resumeWindow: 5', qr/\[warn\].*default\.resumeWindow: .*without maxUses/]) {
    my ($options, $message) = @$_;
    $t->write('policy.yaml' => "default: { algorithm: jwt, secret: $JWT_SECRET, $options }");
    like(($t->check($ZONE . counting_server('')))[1], $message, $options);
}
done_testing;
