#!/usr/bin/env perl

# Each form in docs/migrating.md, before and after: nginx's secure_link and this module give the same answers.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::MD5 qw(md5 md5_hex);
use Digest::SHA qw(hmac_sha1 hmac_sha256);
use POSIX qw(strftime);
use Socket qw(AF_INET AF_INET6 inet_pton);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Page;
use SignedUrls::Sign;

my @files = map { ("/film/$_", "/other/$_") } 'a.mp4', 'b1', 'seg-2.ts', 'my film.mp4', "\xe4\xb8\xad+100%.mp4";

# An nginx with one side of a heading's diff, or with "both". The application hands over the link in X-Link, or else echoes its target.
sub start {
    my ($heading, $side, %form) = @_;
    my $other = { before => '+', after => '-', both => 'neither' }->{$side};
    my $lines = example('migrating.md', $heading, 'diff') =~ s/^\Q$other\E.*\n//mgr =~ s/^.//mgr;
    my $policy = example('migrating.md', $form{policy} // $heading, 'yaml');
    $form{edit}->() for $form{edit} ? ($lines, $policy) : ();
    $lines =~ s{/srv/}{%%DIR%%/html/}g;
    $lines =~ s/:8080/:%%PORT_app%%/g;
    my @maps = $lines =~ /^map .*\n/mg;
    $lines =~ s/^map .*\n//mg;
    my $t = SignedUrls::Nginx->new->write('links.yaml' => $policy, secret => 'my-secret')->serve(map {"/files$_"} @files);
    return $t->start(<<"END");
@maps
server { listen 127.0.0.1:%%PORT%%; set_real_ip_from 127.0.0.1; $lines }
server { listen 127.0.0.1:%%PORT_app%%; add_header X-Accel-Redirect \$http_x_link; return 200 \$uri; }
END
}

sub pick  { return $_[rand @_] }
sub other { my ($now, @choices) = @_; return pick(grep { $_ ne $now } @choices) }

# A form has "signs", which makes the signed text of a link's parts, and "sends", which makes the request.
my %usual = (
    signs   => sub {"$_{end}/files$_{file} $_{secret}"},
    sends   => sub {"/files$_{sent}?md5=$_{hash}&expires=$_{end}"},
    hash    => sub { unpadded(md5($_[0])) },
    answers => [200, 403, 410],
    from    => ['192.0.2.7', '192.0.2.71', '2001:db8::7', '::ffff:192.0.2.8'],
);
my $bound = sub {
    my ($address) = @_;
    return sub { "$_{method} $_{end}/files$_{file} " . $address->($_{from}) . " $_{agent} $_{secret}" };
};
my @forms = (
    ['Token in the query'],
    ['Change over safely'],
    ['One value',          sends  => sub {"/files$_{sent}?token=$_{hash},$_{end}"}],
    ['Token in the path',  sends  => sub {"/s/$_{hash}/$_{end}$_{sent}"}, signs => sub {"$_{end}$_{file} $_{secret}"}],
    ['Token after the file name', sends => sub {"/files$_{sent}/$_{hash}/$_{end}"}],
    ['Token in cookies',          sends => sub { ("/files$_{sent}", cookie => "a=b; hash=$_{hash}; end=$_{end}") }],
    (map { ['Signed over a directory', @$_, signs => sub { "$_{end}/files" . ($_{file} =~ s{[^/]+$}{}r) . " $_{secret}" }] }
        [], [variant => '$directory', edit => sub {s/template: .*\K\$folder/\$directory/}]),
    ['Bound to the client', signs => $bound->(sub { $_[0] })],
    ['Bound to the client', signs => $bound->(sub { $_[0] }), variant => 'IPv4-mapped', from => ['::ffff:192.0.2.7', '::ffff:192.0.2.71']],
    ['Bound to the client', signs => $bound->(sub { inet_pton($_[0] =~ /:/ ? AF_INET6 : AF_INET, $_[0]) }),
        variant => '$binary_remote_addr', edit => sub {s/\$remote_addr/\$binary_remote_addr/}],
    ['A rewritten path',           sends => sub {"/get/$_{hash}/$_{end}$_{sent}"}],
    ['A link in X-Accel-Redirect', sends => sub { ('/app/download?id=7', headers => ['X-Link: ' . $usual{sends}->()]) }],
    ['A URL in the path', sends => sub {"/o/http://pics.test$_{sent}?md5=$_{hash}&expires=$_{end}"},
        signs => sub {"$_{end}/o/http://pics.test$_{file} $_{secret}"}],
    ['secure_link_secret', sends => sub {"/p/$_{hash}$_{sent}"}, signs => sub { substr($_{sent}, 1) . $_{secret} },
        hash => \&md5_hex, answers => [200, 403]],
);
my %tested = map { $_->[0] => 1 } @forms;
is_deeply [grep { !$tested{$_} } map { /\A(.*)\n(?s:.*)^```diff/m } split /^#+ /m, slurp("$ROOT/docs/migrating.md")],
    ['Error pages', 'Playlists that copy the token', 'From secure_link_hmac'], "the page has no other form for nginx's module";

my @damages = (
    (sub { }) x 9,
    sub { my $at = int rand 21; $_{hash} =~ s/^(.{$at})(.)/$1 . other($2, 'a' .. 'f', 0 .. 9)/e },
    sub { $_{hash} = substr $_{hash}, 0, rand 22 },
    sub { $_{hash} .= 'A' },
    sub { my $at = int rand 10; $_{end} =~ s/^(.{$at})(.)/$1 . other($2, 0 .. 9, 'x')/e },
    sub { $_{end} = pick('', 0, time + 9000) },
    sub { @_{qw(hash end)} = ('', '') },
    sub { $_{sent} = wire(other($_{file}, @files)) },
    sub { $_{sent} .= pick('x', '/', '%20') },
    sub { $_{agent}  = other($_{agent},  'curl/8', '') },
    sub { $_{method} = other($_{method}, 'GET',    'HEAD') },
    sub { $_{from}   = other($_{from},   '192.0.2.9', '2001:db8::9') },
);

sub wire { return escape($_[0]) =~ s{%2F}{/}gr }

srand 13;
for (@forms) {
    my ($heading, %form) = ($_->[0], %usual, @$_[1 .. $#$_]);
    my $name = join ', ', $heading, $form{variant} // ();
    my @sides = map { start($heading, $_, %form) } qw(before after);
    my (%seen, @disagreements);
    for (1 .. 300) {
        local %_ = (file => pick(@files), end => time + pick(-5000, -100, 1000, 100_000), secret => pick(('my-secret') x 9, 'wrong'),
            method => pick('GET', 'GET', 'HEAD'), from => pick(@{ $form{from} }), agent => pick('Mozilla/5.0 (X11; a, b)', 'curl/8', ''));
        $_{sent} = wire($_{file});
        $_{hash} = $form{hash}->($form{signs}->());
        pick(@damages)->();
        my ($target, %request) = ($form{sends}->(), method => $_{method}, from => $_{from});
        push @{ $request{headers} }, "User-Agent: $_{agent}" if $_{agent};
        my ($theirs, $ours) = map { $_->{code} == 200 ? "200 $_->{body}" : $_->{code} } map { $_->request($target, %request) } @sides;
        $seen{ substr $theirs, 0, 3 }++;
        push @disagreements, "$target: nginx says $theirs, we say $ours" if $theirs ne $ours;
    }
    is_deeply \@disagreements, [], "$name: the two agree on 300 links";
    is_deeply [grep { ($seen{$_} // 0) < 30 } @{ $form{answers} }], [], "$name: many get each of @{ $form{answers} }";
    unlike $sides[1]->log, qr/would refuse|\[warn\]|my-secret/, "$name: the log has no warning and no secret";
    $_->stop for @sides;
}

my $end = time + 600;
my $link = "/files/film/a.mp4?md5=" . unpadded(md5("$end/files/film/a.mp4 my-secret")) . "&expires=$end";
my $t    = start('Change over safely', 'after');
is $t->body("$link&md5=x"), '/files/film/a.mp4', 'monitor serves what only the old module lets in';
like $t->log, qr/would refuse: malformed \(a token parameter is given twice/, 'and logs why';
$t->stop;

$t = start('Token in the query', 'after', edit => sub {s/^}/if (\$signed_urls_status != valid) { return 403; } return 302 \/next; }/m});
is join(' ', map { $t->request($_)->{code} } $link, "${link}0", '/files/a'), '302 403 403', 'the guard above a return';
$t->stop;

$t = start('Signed over a directory', 'after', edit => sub {
    s/template: .*\K\$folder/\$kept/;
    s/(?=signed_urls_config)/set \$kept \$folder; /;
    s{^\}}{rewrite ^ /files/other/a.mp4 break; \}}m;
});
is $t->body('/files/film/a.mp4?md5=' . unpadded(md5("$end/files/film/ my-secret")) . "&expires=$end"), '/files/other/a.mp4', 'set keeps a value from before a rewrite';
$t->stop;

$t = start('One value', 'after', edit => sub {s/(?=  secretFile)/  requireExpiry: false\n/});
$t->verdict_is('/files/film/b1?token=' . unpadded(md5('/files/film/b1 my-secret')), 'valid', 'one value with no time, where that is allowed');
$t->verdict_is($link =~ s/md5=([^&]*).*/token=$1/r, 'bad_signature', 'a time cannot be cut off');
$t->stop;

# What a player gets when it asks for the playlist, and then for the segment that the playlist names.
sub play {
    my ($side, $edit) = @_;
    my $site = start('Playlists that copy the token', $side, edit => $edit);
    $site->write('html/files/film/main.m3u8' => "#EXTM3U\n#EXTINF:4,\nseg-2.ts\n");
    my ($segment) = $site->body('/files/film/main.m3u8?md5=' . unpadded(md5("$end/files/film/ my-secret")) . "&expires=$end") =~ /^(seg.*)/m;
    my $body = $site->body("/files/film/$segment");
    $site->stop;
    return $body;
}
my $monitor = sub {s/(?=signed_urls_config)/signed_urls monitor; /};
like example('migrating.md', 'Change over safely', 'yaml'), qr/^  rewritePath: false$/m, 'step 4 keeps the token for everyone';
is play('before'),         '/files/film/seg-2.ts', 'sub_filter copies the token into a playlist';
is play(both => $monitor), '/files/film/seg-2.ts', 'also in step 4';
is play('after'),          '/files/film/seg-2.ts', 'and after step 6';
is play(both => sub { $monitor->(); s/.*rewritePath.*// }), 'status 403', 'but not without rewritePath: false';

# The status and first line of the answers to a good link, an expired one and none.
sub error_pages {
    my ($side, $edit) = @_;
    my $site    = start('Error pages', $side, policy => 'Change over safely', edit => $edit)->serve('/expired.html');
    my $past    = time - 5000;
    my $expired = '/files/film/a.mp4?md5=' . unpadded(md5("$past/files/film/a.mp4 my-secret")) . "&expires=$past";
    my @answers = map { "$_->{code} " . $_->{body} =~ s/\r?\n.*//sr } map { $site->request($_) } $link, $expired, '/files/none';
    $site->stop;
    return \@answers;
}
my $pages = ['200 /files/film/a.mp4', '410 /expired.html', '200 /files/none'];
is_deeply error_pages('before'),         $pages, 'error_page 410 and error_page 403 = @login';
is_deeply error_pages(both => $monitor), $pages, 'are reached in step 4';
is_deeply error_pages('after'),          $pages, 'and after step 6';
is_deeply error_pages(after => sub {s/signed_urls off;//g}), [$pages->[0], ('403 <html>') x 2], 'but not without signed_urls off';

sub hmac_link {
    my ($issued, $ttl, $secret) = @_;
    return '/files/film/my%20film.mp4?st=' . unpadded(hmac_sha256("/files/film/my film.mp4|$issued|$ttl", $secret // 'my-secret')) . "&ts=$issued&e=$ttl";
}
sub iso { return strftime "%Y-%m-%dT%H:%M:%S$_[1]", gmtime time + $_[0] }

$t = start('From secure_link_hmac', 'after');
$t->verdict_is($_->[0], $_->[1], "secure_link_hmac: $_->[2]") for (
    [hmac_link(iso(-100, 'Z'), 600),                'valid',         'UTC'],
    [hmac_link(iso(7200, '+02:00'), 600),           'valid',         'a zone ahead'],
    [hmac_link(iso(-18_000, '-05:00'), 600),        'valid',         'a zone behind'],
    [hmac_link(iso(0, '+02:00'), 600),              'expired',       'the zone counts'],
    [hmac_link(iso(-700, 'Z'), 600),                'expired',       'expired'],
    [hmac_link(iso(-700, 'Z'), 600) . '0',          'bad_signature', 'a longer ttl'],
    [hmac_link(iso(0, 'Z'), 600, 'wrong'),          'bad_signature', 'wrong key'],
    [hmac_link(iso(0, 'Z'), 0),                     'malformed',     'no end'],
    [hmac_link(time, 600),                          'malformed',     'Unix seconds'],
    [hmac_link(escape('Sun, 06 Nov 2044 08:49:37 GMT'), 600), 'malformed', 'an HTTP date'],
);
$t->stop;
$t = start('From secure_link_hmac', 'after', edit => sub {
    s{\Adefault:\n(.*)}{my $all = "$1  requireExpiry: false\n"; "default:\n$all  fallback:\n" . $all =~ s/^.*timeFormat.*\n//mr =~ s/^/  /mgr}se;
});
$t->verdict_is(hmac_link(@$_), 'valid', "secure_link_hmac, with a fallback and no need of an end: @$_") for [time, 600], [iso(0, 'Z'), 600], [1000, 0], [1000, ''];
$t->stop;

my ($hmac) = slurp("$ROOT/docs/migrating.md") =~ /`(template: \/\$time.*?)`/;
$t = SignedUrls::Nginx->new->serve('/dl/my film.mp4')->write(secret => 'my-secret', 'md5.yaml' => example('migrating.md', 'From lighttpd', 'yaml'),
    map { ("$_.yaml" => "default: { algorithm: custom, hash: hmac-$_, secretFile: secret, $hmac }") } qw(sha1 sha256));
$t->start(join "\n", 'server { listen 127.0.0.1:%%PORT_md5%%; signed_urls_config md5.yaml; }', map { <<"END" } qw(sha1 sha256));
server {
    listen 127.0.0.1:%%PORT_$_%%;
    location ~ ^/dl/(?<hash>[\\w-]+)/(?<time>\\w+)(?<file>/.+)\$ { signed_urls_config $_.yaml; alias %%DIR%%/html/dl\$file; }
}
END
my %secdownload = (
    md5    => sub { md5_hex("$_[1]/my film.mp4$_[0]") },
    sha1   => sub { unpadded(hmac_sha1("/$_[0]/my film.mp4", $_[1])) },
    sha256 => sub { unpadded(hmac_sha256("/$_[0]/my film.mp4", $_[1])) },
);
for my $hash (sort keys %secdownload) {
    for ([-10, 'my-secret', 'valid'], [-100, 'my-secret', 'expired'], [-10, 'wrong', 'bad_signature']) {
        my $time = sprintf '%08x', time + $_->[0];
        $t->verdict_is(['/dl/' . $secdownload{$hash}->($time, $_->[1]) . "/$time/my%20film.mp4", port => $hash], $_->[2], "lighttpd, $hash: $_->[2]");
    }
}
$t->stop;
done_testing;
